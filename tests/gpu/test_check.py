"""The check that users run on their GPU can fail. `.ci/run` rehearses it."""

import collections
import functools
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from benchmarks.gpu import _agreement, _allocator, _cases, _schedule, _speed, check
from benchmarks.gpu._agreement import Answer, Trial, judge
from tests import ROOT

RIGHT = Answer(np.arange(50.0).reshape(10, 5), np.ones(10), np.zeros(10))
CASES = _cases.cases(check.command().parse_args([]))
CARD = {"Device": "Some card", "Platform": "gpu"}
CPU = jax.devices("cpu")[0]
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks are for Linux")


def moved(count):
    return RIGHT._replace(values=RIGHT.values + (np.arange(10) < count)[:, None])


def twice(found, control=None):
    return Trial(found, found, RIGHT, control)


def test_gaps_that_rounding_causes_on_the_cpu_too_are_no_failure():
    assert judge(twice(moved(3), moved(2)))["result"] == "ok"


@pytest.mark.parametrize(
    "trial",
    [
        twice(RIGHT._replace(values=RIGHT.values + 0.02)),
        twice(RIGHT._replace(values=np.where(RIGHT.values, RIGHT.values, np.nan))),
        twice(RIGHT._replace(status=np.arange(10) < 2)),
        twice(moved(4), moved(1)),
        Trial(RIGHT._replace(whole=[1.0]), RIGHT._replace(whole=[np.nextafter(1, 2)]), RIGHT),
    ],
)
def test_a_wrong_answer_or_one_that_does_not_repeat_is_reported(trial, capsys):
    with pytest.raises(SystemExit, match="1"):
        check.report(CARD, {"bad": judge(trial), "good": judge(twice(RIGHT))})
    report = capsys.readouterr().out
    assert "| good | 10 of 10 | 0 over" in report and "FAILED: bad. " in report
    assert report.isascii() and "rehearsal" not in report


def test_a_run_in_which_nothing_passed_is_a_failure():
    with pytest.raises(SystemExit, match="1"):
        check.report(CARD, {"late": _schedule.skipped("No time was left.")})


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_control_changes_a_digit_that_a_fit_sees(dtype):
    X = np.full((2, 3), 0.1, dtype)
    found, _, expected, control = _agreement.controlled(CPU, np.float32, X)
    assert (found == expected).all() and (control == np.nextafter(expected, np.inf)).all()


@pytest.mark.parametrize(
    ("residuals", "verdict"),
    [([1.0, 1.0], "ok"), ([1.0, 2.0], "FAILED"), ([np.nan, np.nan], "FAILED"), ([], "skipped")],
)
@on_linux
def test_a_timing_fails_on_unsound_fits_and_skips_what_has_no_room(residuals, verdict, monkeypatch):
    Fit, events = collections.namedtuple("Fit", "residuals status"), []

    def call():
        events.append("run")
        if not residuals:
            raise RuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return Fit(np.array(residuals[events.count("run") - 1]), np.zeros(1))

    monkeypatch.setattr(_speed, "_SECONDS_OF_REPEATS", 0)
    X, alone = np.zeros((1, 2, 3)), functools.partial(events.append, "alone")
    result = _speed.measure(CPU, lambda *_: call, "mm_lasso", X, X[..., 0], alone)
    assert result["result"] == verdict and events[0] == "alone"


@pytest.mark.parametrize(
    ("first", "last", "verdict"), [(0.1, 0.9, "ok"), (0.1, 1.5, "FAILED"), (1.5, 1.5, "skipped")]
)
def test_the_allocators_peak_is_held_against_the_budget(first, last, verdict):
    before, after = (
        {"bytes_in_use": 0, "peak_bytes_in_use": x * _allocator.BUDGET} for x in (first, last)
    )
    assert _allocator.verdict(before, after)["result"] == verdict


def test_cases_are_chosen_by_name_and_keep_their_order():
    assert list(check.chosen(CASES, ["speed/*/vmap/1", "memory", "mm_lasso"])) == [
        "mm_lasso",
        "speed/scenario/vmap/1",
        "speed/spectra/vmap/1",
        "memory/preallocated",
        "memory/growing",
    ]
    with pytest.raises(SystemExit, match=r"No case is called mm\. The cases are: mm_lasso, vmap"):
        check.chosen(CASES, ["mm_lasso", "mm"])


@on_linux
@pytest.mark.slow
def test_a_rehearsal_needs_no_extra_and_does_not_pass_for_a_card(tmp_path):
    for name in "chemotools", "matplotlib", "platformdirs", "tqdm":
        with (tmp_path / "sitecustomize.py").open("a") as file:
            file.write(f"import sys; sys.modules[{name!r}] = None\n")
    command = [sys.executable, "-m", "benchmarks.gpu.check", "--platform", "cpu"]
    command += ["--results", tmp_path, "--cases", "fermentation/mm_lasso", "clean_cells"]
    run = functools.partial(subprocess.run, cwd=ROOT, capture_output=True)
    result = run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "| fermentation/mm_lasso | Its spectra come with the package chemotools" in result.stdout
    assert "rehearsal on the CPU" in result.stdout and "1 passed and 1 were" in result.stdout
    assert [x.name for x in tmp_path.glob("*.json")] == ["gpu_rehearsal.json"]


@pytest.mark.parametrize(("second_card", "kept"), [("Some card", {"a", "b"}), ("Other", {"b"})])
def test_each_result_is_saved_as_it_comes_beside_those_of_the_same_machine(
    second_card, kept, tmp_path, monkeypatch
):
    def run(tasks, *_):
        for name, result in tasks.items():
            yield name, machine if name == "machine" else result
            assert name == "machine" or name in saved()

    def saved():
        return json.loads((tmp_path / "gpu.json").read_text())

    monkeypatch.setattr(_schedule, "run", run)
    args, machine = check.command().parse_args(["--results", str(tmp_path)]), CARD
    check.measure({"a": {"result": "ok"}}, args)
    machine = CARD | {"Device": second_card}
    check.measure({"b": {"result": "ok"}}, args)
    assert saved().keys() == {"machine"} | kept and saved()["machine"] == machine
