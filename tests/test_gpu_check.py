"""The report that users run on their GPU can fail. `.ci/run` runs the whole of it on a CPU."""

import numpy as np
import pytest

from benchmarks.gpu import _allocator, check
from benchmarks.gpu._cases import Answer, Case

RIGHT = Answer(np.arange(50.0).reshape(10, 5), np.ones(10), np.zeros(10))


def moved(count):
    return RIGHT._replace(values=RIGHT.values + (np.arange(10) < count)[:, None])


def test_gaps_that_rounding_causes_on_the_cpu_too_are_no_failure():
    assert check.compare(Case(lambda: (moved(3), RIGHT, moved(2))))[-1] == "ok"


def crash():
    raise RuntimeError("cuSOLVER gave up at λ")


@pytest.mark.parametrize(
    "run",
    [
        lambda: (RIGHT._replace(values=RIGHT.values + 0.02), RIGHT),
        lambda: (RIGHT._replace(values=np.where(RIGHT.values, RIGHT.values, np.nan)), RIGHT),
        lambda: (RIGHT._replace(status=np.arange(10) < 2), RIGHT),
        lambda: (moved(4), RIGHT, moved(1)),
        crash,
    ],
)
def test_a_wrong_answer_or_a_crash_is_reported_and_the_rest_is_checked(run, capsys):
    findings = check.Findings()
    check.check_cases({"bad": Case(run), "good": Case(lambda: (RIGHT, RIGHT))}, findings)
    with pytest.raises(SystemExit, match="1"):
        findings.conclude()
    report = capsys.readouterr().out
    assert "| good | 10 of 10 | 0 over" in report and "FAILED: bad. " in report
    assert report.isascii() and ("cuSOLVER gave up" in report) == (run is crash)


@pytest.mark.parametrize(
    ("first", "last", "verdict"), [(0.1, 0.9, "ok"), (0.1, 1.5, "FAILED"), (1.5, 1.5, "hidden")]
)
def test_the_allocators_peak_is_held_against_the_budget(first, last, verdict):
    before, after = (
        {"bytes_in_use": 0, "peak_bytes_in_use": x * _allocator.BUDGET} for x in (first, last)
    )
    assert _allocator.verdict(before, after) == verdict
