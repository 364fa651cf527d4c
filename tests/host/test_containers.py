"""A container's limits, a user without a home, and a stream that is not Unicode."""

import ast
import contextlib
import io
import math
import os
import pathlib

import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm._host import resources
from jaxmm._run import disk
from tests.many.test_chunks import planned
from tests.samples import linear, quietly, scans
from tests.support import draw, screen

GiB = 2**30
MACHINE = f"MemTotal: {64 * 2**20} kB\nMemAvailable: {60 * 2**20} kB\nSwapTotal: 0 kB\n"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets up 64 cores and 64 GiB, this process's control groups, and their files."""
    monkeypatch.setattr(resources, "_PROC", tmp_path)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "visible_cores", lambda: 64)

    def set_up(groups, files):
        for name, text in {"meminfo": MACHINE, "self/cgroup": groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    return set_up


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/", {"cpu.max": "nonsense"}, 64),
        ("0::/job/step", {"job/cpu.max": "400 100", "job/step/cpu.max": "max 100"}, 4),
        ("0::/job", {"other/cpu.max": "400 100"}, 64),
        ("2:cpu,cpuacct:/docker/1f", {"cpu/cpu.cfs_quota_us": 20, "cpu/cpu.cfs_period_us": 10}, 2),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 10}, 64),
    ],
)
def test_the_cores_follow_the_quota(machine, groups, files, cores):
    machine(groups, files)
    assert resources.usable_cores() == cores


@pytest.mark.parametrize(
    ("groups", "files", "free", "most"),
    [
        ("0::/", {"memory.max": "max", "memory.current": GiB}, 60, 64),
        ("0::/a/b", {"a/memory.max": 4 * GiB, "a/memory.current": 3 * GiB}, 1, 4),
        (
            "0::/",
            {"memory.max": GiB, "memory.current": GiB, "memory.stat": f"inactive_file {GiB // 2}"},
            0.5,
            1,
        ),
        (
            "4:memory:/docker/1f",
            {"memory/memory.limit_in_bytes": 2 * GiB, "memory/memory.usage_in_bytes": 3 * GiB},
            0,
            2,
        ),
        ("", {"meminfo": ""}, math.inf, math.inf),
    ],
)
def test_the_memory_follows_the_limit(machine, groups, files, free, most):
    machine(groups, files)
    assert (resources.free_memory(), resources.most_memory()) == (free * GiB, most * GiB)


@pytest.mark.way("always")
def test_fit_many_plans_for_the_container_and_not_for_the_machine(machine):
    machine("0::/", {"cpu.max": "300000 100000"})
    assert planned(screen, *draw(64))[1:] == (16, 3)
    machine("0::/", {"memory.max": GiB, "memory.current": GiB - 100_000})
    assert planned(screen, *draw(64)).size < 4


@pytest.mark.skipif(os.name != "posix", reason="needs a password file")
@pytest.mark.parametrize("chosen", [None, "~/cache"])
def test_a_user_without_a_home_gets_a_fit_and_no_cache(tmp_path, monkeypatch, chosen):
    def unknown(uid):
        raise KeyError(f"getpwuid(): uid not found: {uid}")

    monkeypatch.setattr("pwd.getpwuid", unknown)
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_CACHE_HOME", "JAXMM_CACHE"):
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("JAXMM_CACHE", chosen)
    X, y, beta = linear((41, 3 + bool(chosen)))  # a shape that no other test has left in memory
    np.testing.assert_allclose(jaxmm.s_regression(X, y).coef, beta, atol=0.6)
    assert disk.cache_folder() is None and not list(tmp_path.iterdir())


def test_our_own_words_are_ascii():
    """Only the labels of plots, which go to no stream, may be otherwise."""
    package, found = pathlib.Path(jaxmm.__file__).parent, []
    for path in package.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        if path.parent.name == "plot":
            nodes = [x for node in nodes if isinstance(node, ast.Raise) for x in ast.walk(node)]
        constants = [x.value for x in nodes if isinstance(x, ast.Constant) and x not in docstrings]
        found += [x for x in constants if isinstance(x, str)]
    assert len(found) > 1000 and [text for text in found if not text.isascii()] == []


def printed(thing, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        print(thing, f"{thing}", repr(thing), flush=True)
    return stream.buffer.getvalue().decode(encoding)


def test_the_users_names_survive_any_stream():
    def named(X):
        return pd.DataFrame(X).add_prefix("λ µ")

    (X, y, _), (spectra, amounts) = linear(), scans()
    fit = jaxmm.mm_lasso(named(X), y)
    for thing in (
        fit.summary(),
        quietly(jaxmm.calibrate, named(spectra), amounts).summary(),
        quietly(jaxmm.stability_selection, jaxmm.mm_lasso, named(X), y, subsamples=2),
    ):
        assert printed(thing, "utf-8").count("λ µ") >= 3
        assert printed(thing, "cp1252").count(r"\u03bb µ") >= 3
        assert printed(thing, "ascii").count(r"\u03bb \xb5") >= 3
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")):
        assert "λ µ0" in fit.summary()  # for a file of the user's, the text itself is unchanged


def test_a_warning_that_names_a_column_can_be_printed():
    X, y, _ = linear()
    fit = jaxmm.mm_lasso(pd.DataFrame(X).add_prefix("λ"), y)
    with contextlib.redirect_stdout(stream := io.TextIOWrapper(io.BytesIO(), "cp1252")):
        with pytest.warns(jaxmm.FitWarning) as caught:
            fit.predict(np.full(8, -9999.0))
        print(caught[0].message, flush=True)
    assert rb"\u03bb0" in stream.buffer.getvalue()
