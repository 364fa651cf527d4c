"""The processes of the GPU's check: its deadline, its crashes, and the pause around a timing."""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from benchmarks.gpu import _schedule

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks are for Linux")

NEVER = 600  # seconds


def run(tasks, jobs=2, turn=NEVER):
    return _schedule.run(tasks, jobs, time.monotonic() + NEVER, turn)


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def state(pid):
    """T is paused, and Z has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return "Z"


def start_child(folder):
    child = subprocess.Popen(["sleep", str(NEVER)])
    (folder / "draft").write_text(f"{os.getpid()} {child.pid}")
    (folder / "draft").rename(folder / "pids")


def all_come_to(wanted, folder):
    assert wait_until((folder / "pids").exists)
    return wait_until(lambda: {*map(state, (folder / "pids").read_text().split())} == {wanted})


def passes(_):
    return {"result": "ok"}


def raises(_):
    raise RuntimeError("cuSOLVER gave up")


def dies(_):
    os._exit(3)


def hangs(folder, _):
    start_child(folder)
    time.sleep(NEVER)


def hangs_alone(alone):
    alone()
    time.sleep(NEVER)


def outlasts_a_timing(folder, _):
    start_child(folder)
    return {"resumed": wait_until((folder / "timed").exists)}


def is_timed(folder, alone):
    wait_until((folder / "pids").exists)
    alone()
    paused = all_come_to("T", folder)
    (folder / "timed").touch()
    return {"others paused": paused}


def test_a_task_that_raises_dies_or_overstays_costs_no_other_its_turn():
    tasks = {task.__name__: task for task in (raises, dies, hangs_alone, passes)}
    results = dict(run(tasks, jobs=1, turn=0.1))
    assert [x["result"] for x in results.values()] == ["FAILED", "FAILED", "skipped", "ok"]
    assert "cuSOLVER gave up" in results["raises"]["why"] and "code 3" in results["dies"]["why"]


def test_the_others_are_paused_during_a_timing_and_then_go_on(tmp_path):
    tasks = {x.__name__: functools.partial(x, tmp_path) for x in (outlasts_a_timing, is_timed)}
    assert list(run(tasks)) == [
        ("is_timed", {"others paused": True}),
        ("outlasts_a_timing", {"resumed": True}),
    ]


def test_the_deadline_ends_what_runs_and_names_what_is_left(tmp_path, monkeypatch):
    results = run({"hangs": functools.partial(hangs, tmp_path), "quick": passes, "late": passes})
    assert next(results) == ("quick", {"result": "ok"}) and wait_until((tmp_path / "pids").exists)
    clock = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: clock() + NEVER)
    assert dict(results) == {
        "hangs": _schedule.skipped("It was stopped at the deadline."),
        "late": _schedule.skipped("The deadline came before its turn."),
    }
    assert all_come_to("Z", tmp_path)


def test_the_deadline_comes_although_no_task_ever_answers(tmp_path):
    tasks = {"hangs": functools.partial(hangs, tmp_path)}
    [(_, result)] = _schedule.run(tasks, 1, time.monotonic() + 0.5, NEVER)
    assert result == _schedule.skipped("It was stopped at the deadline.")
