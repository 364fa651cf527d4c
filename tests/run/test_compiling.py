"""Which calls compile, which do without, and how a user comes to know."""

import concurrent.futures
import gc
import io
import logging
import re
import shutil
import subprocess
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.model_selection import cross_val_predict

import jaxmm
from jaxmm import Options
from jaxmm._estimators.calling import Fitting, seconds_of_lanes
from jaxmm._host import messages
from jaxmm._host.messages import progress_bar
from jaxmm._inputs.keywords import key_from_seed
from jaxmm._run import cache
from jaxmm._run import call as host_path
from jaxmm._run.call import Procedure, run_stages, wants_compiler
from jaxmm.sklearn._cleaner import CellCleaner
from jaxmm.sklearn._regressors import MMLasso
from tests import ROOT
from tests.samples import FAMILY, linear
from tests.support import (
    assert_identical,
    assert_same_fit,
    compilations,
    draw,
    launched,
    pick,
    record_chunks,
    screen,
    start_python,
)

pytestmark = pytest.mark.way("auto")

X, y, _ = linear(outliers=6)
STACKS = draw(4)


class Compiles(Exception):
    pass


@pytest.fixture
def compiles(monkeypatch):
    """Whether a call turns to XLA for a program of ours. It is stopped there."""

    def refuse(*_, **__):
        raise Compiles

    def attempt(function, *arguments, **keywords):
        with monkeypatch.context() as patch:
            patch.setattr(cache, "program", refuse)
            try:
                function(*arguments, **keywords)
            except Compiles:
                return True
        return False

    return attempt


@pytest.mark.parametrize("name_of_fit", FAMILY)
def test_an_estimator_and_its_fit_compile_nothing(name_of_fit):
    rows, key = jax.device_put(np.float32(X)), key_from_seed(5)
    with compilations() as compiled:
        fit = getattr(jaxmm, name_of_fit)(rows, y, key=key, **FAMILY[name_of_fit])
        results = fit.predict(rows), fit.outside(rows), fit.summary(), repr(fit)
        intervals = fit.prediction_intervals(rows)
    assert compiled == []
    assert all(isinstance(x, jax.Array) for x in (*jax.tree.leaves(fit), *results[:2], intervals))
    np.testing.assert_allclose(results[0], fit.predict(X), atol=1e-4)
    np.testing.assert_allclose(intervals, fit.prediction_intervals(X), atol=1e-3)


def test_nor_does_any_other_entry_point(tmp_path):
    row = jax.device_put(np.float32(X[0]))
    with compilations() as compiled:
        scales = jaxmm.m_scale(y), jaxmm.tau_scale(y), jaxmm.tau_scale(X, center=False)
        fit = jaxmm.adaptive_mm_lasso(X, y)
        others = fit.confidence_intervals(), fit.predict(row), jaxmm.clean_cells(X).apply(row)
        CellCleaner().fit(X).transform(X)
        cross_val_predict(MMLasso(random_state=7), X, y, cv=2)
        jaxmm.fit_many(jaxmm.mm_lasso, *STACKS)
        jaxmm.fit_many(screen, *STACKS)
        jaxmm.stability_selection(jaxmm.mm_lasso, X, y, subsamples=2)
        jaxmm.save(tmp_path / "fit.npz", fit)
        jaxmm.load(tmp_path / "fit.npz").predict(X)
        jaxmm.plot.cv_curve(fit, ax=Figure().subplots())
        jaxmm.plot.outlier_map(fit, X, ax=Figure().subplots())
    assert compiled == []
    assert all(isinstance(x, jax.Array) for x in scales + others)


def test_the_readmes_ten_lines_write_a_report_and_compile_nothing(tmp_path):
    root = ROOT
    readme = (root / "README.md").read_text(encoding="utf-8")
    [code] = (x for x in re.findall(r"```python\n(.*?)```", readme, re.S) if "to_html" in x)
    shutil.copytree(root / "examples", tmp_path / "examples")
    listen = f"import os, jax\nos.chdir({str(tmp_path)!r})\nos.environ['JAXMM_CACHE'] = 'off'\n"
    listen += "jax.config.update('jax_log_compiles', True)\n"
    _, log = start_python(listen + code, stderr=subprocess.PIPE, text=True).communicate()
    assert len(code.splitlines()) <= 10
    assert "tracing" in log and "XLA compilation" not in log
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'class="name">(\w+)<', page) == ["S18", "S41", "S53"]


@pytest.mark.parametrize(
    ("variable", "option", "expected"),
    [
        (None, None, False),
        ("", None, False),
        ("auto", True, True),
        ("always", None, True),
        (" Always", None, True),
        ("always", False, False),
        ("never", None, False),
        ("never", True, True),
    ],
)
def test_the_option_goes_before_the_variable(variable, option, expected, compiles, monkeypatch):
    monkeypatch.delenv("JAXMM_COMPILE")
    if variable is not None:
        monkeypatch.setenv("JAXMM_COMPILE", variable)
    options = Options(compile=option)
    assert compiles(jaxmm.mm_lasso, X, y, options=options) == expected
    assert compiles(MMLasso(options=options).fit, X, y) == expected
    assert compiles(jaxmm.fit_many, jaxmm.mm_lasso, *STACKS, options=options) == expected
    stable = compiles(
        jaxmm.stability_selection, jaxmm.mm_lasso, X, y, subsamples=2, options=options
    )
    assert stable == expected
    if option is None:
        assert compiles(jaxmm.clean_cells, X) == expected


def test_the_scales_follow_the_variable(monkeypatch):
    results = {}
    for way in ("never", "always"):
        monkeypatch.setenv("JAXMM_COMPILE", way)
        with compilations() as compiled:
            results[way] = jaxmm.m_scale(y[:37], breakdown=0.41)
        assert len(compiled) == (way == "always")
    assert len(set(map(jax.typeof, results.values()))) == 1
    np.testing.assert_allclose(*results.values(), rtol=1e-5)


def test_a_bad_choice_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"Options\.compile must be True, False or None, not 'no'"):
        Options(compile="no")
    monkeypatch.setenv("JAXMM_COMPILE", "1")
    for call in (lambda: jaxmm.mm_lasso(X, y), lambda: jaxmm.clean_cells(X)):
        with pytest.raises(
            ValueError, match="JAXMM_COMPILE must be always, never or auto, not '1'"
        ):
            call()


def test_large_jobs_compile_unless_told_not_to(compiles, monkeypatch):
    rng = np.random.default_rng(0)
    large = rng.standard_normal((2700, 2700), np.float32)
    assert compiles(jaxmm.mm_lasso, large, large[0])
    assert compiles(jaxmm.mm_lasso, large[:700, :700], large[0, :700], folds=100)
    assert compiles(jaxmm.fit_many, jaxmm.mm_lasso, *draw(5000))
    assert compiles(jaxmm.clean_cells, large)
    assert not wants_compiler(None, seconds_of_lanes(96, (825, 700)), Fitting.worth_compiling)
    monkeypatch.setenv("JAXMM_COMPILE", "never")
    assert not wants_compiler(None, 1e9, Fitting.worth_compiling)


def test_an_accelerator_always_compiles(compiles, monkeypatch):
    monkeypatch.setattr(host_path, "_default_device", lambda: types.SimpleNamespace(platform="gpu"))
    assert compiles(jaxmm.mm_lasso, X, y, options=Options(compile=False))


class Gamma(Procedure):
    stages = (jax.lax.lgamma,)


def test_what_the_evaluator_declines_goes_to_xla(falling_back, caplog):
    def estimator(X, y):
        return screen(X, y, lam=jax.lax.lgamma(jnp.abs(y[0]) / 99))

    with caplog.at_level(logging.INFO, "jaxmm"), compilations() as compiled:
        fits = jaxmm.fit_many(estimator, *STACKS)
    assert compiled == ["jit(fit_chunk)"]
    assert "needs the compiler, for the primitive lgamma" in caplog.text
    np.testing.assert_allclose(fits.lam, jax.lax.lgamma(abs(STACKS[1][:, 0]) / 99), rtol=1e-5)
    result = run_stages(Gamma(), np.float32(5), (1, 1), jax.devices()[0], compiled=False)
    np.testing.assert_allclose(result, np.log(24), rtol=1e-5)


def test_a_small_job_gets_the_bits_of_single_calls():
    fits = jaxmm.fit_many(jaxmm.mm_lasso, *STACKS)
    for i, data in enumerate(zip(*STACKS, strict=True)):
        assert_identical(pick(fits, i), jax.device_get(jaxmm.mm_lasso(*data)))


def test_threads_get_the_bits_of_a_lone_call():
    samples = [linear(seed=seed)[:2] for seed in range(4)]
    alone = [jaxmm.mm_lasso(*sample) for sample in samples]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_identical(list(pool.map(lambda x: jaxmm.mm_lasso(*x), samples)), alone)


@pytest.mark.slow
def test_what_has_been_compiled_changes_no_later_result():
    before = jaxmm.mm_lasso(X, y)
    compiled = jaxmm.mm_lasso(X, y, options=Options(compile=True))
    assert_identical(jaxmm.mm_lasso(X, y), before)
    assert_same_fit(*jax.device_get((before, compiled)))
    assert jax.tree.structure(before) == jax.tree.structure(compiled)
    for a, b in zip(jax.tree.leaves(before), jax.tree.leaves(compiled), strict=True):
        assert (type(a), jax.typeof(a), a.committed) == (type(b), jax.typeof(b), b.committed)


@pytest.mark.slow
@pytest.mark.parametrize("first", [False, True])
def test_a_checkpoint_resumes_the_other_way(first, tmp_path, monkeypatch):
    def run(way):
        keywords = {"memory": 1, "devices": jax.devices()[:1], "checkpoint": tmp_path}
        return jaxmm.fit_many(jaxmm.mm_lasso, *STACKS, options=Options(compile=way), **keywords)

    monkeypatch.setattr("jaxmm._many.checkpoint._SECONDS_AT_RISK", 0)
    begun = run(first)
    max(tmp_path.iterdir()).unlink()
    chunks = record_chunks(monkeypatch)
    resumed = run(not first)
    assert launched(chunks) == [3]
    assert_identical(pick(resumed, slice(3)), pick(begun, slice(3)))
    assert_same_fit(resumed, begun)


def test_ctrl_c_stops_a_small_job_at_once_and_keeps_its_fits(tmp_path, monkeypatch):
    evaluate, calls = host_path.evaluate, iter(range(99))

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(host_path, "evaluate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jaxmm.fit_many(screen, *STACKS, checkpoint=tmp_path)
    chunks = record_chunks(monkeypatch)
    jaxmm.fit_many(screen, *STACKS, checkpoint=tmp_path)
    assert launched(chunks) == [2, 3]


@pytest.mark.parametrize("seed", [0, 1, 2**31, 2**32 - 1])
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_a_seed_gives_jaxs_key(seed, generator, precision):
    with jax.default_prng_impl(generator):
        assert key_from_seed(seed) == jax.random.key(seed)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "quiet", "lines"), [(Terminal, "", 1), (Terminal, "1", 0), (io.StringIO, "", 0)]
)
def test_a_compile_is_announced_to_whoever_waits(stream, quiet, lines, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setenv("JAXMM_QUIET", quiet)
    arguments = lambda x: -x, (), (jax.device_put(np.float32(1)),)
    cache.uncompiled(*arguments, on_disk=False)
    for _ in range(2):
        cache.program(*arguments, (jax.devices()[0],), on_disk=False)
    said = sys.stderr.getvalue().splitlines()
    assert len(said) == lines and all("compiling" in x and "JAXMM_QUIET" in x for x in said)


def test_the_line_does_not_run_into_a_progress_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress_bar(True, "mm_lasso", 0, 5):
        messages.announce()
    [line] = [x for x in re.split("[\r\n]", sys.stderr.getvalue()) if "compiling" in x]
    assert line.startswith("jaxmm is")


def test_a_notebook_counts_as_watched(monkeypatch, capsys):
    shell = types.SimpleNamespace(get_ipython=lambda: types.SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    messages.announce()
    assert "compiling" in capsys.readouterr().err


@pytest.mark.parametrize("way", ["_compile", "_translate"])
def test_threads_that_want_one_program_make_it_once(way, monkeypatch):
    make, made, second = getattr(cache, way), [], threading.Event()

    def slowly(signature):
        made.append(signature)
        second.set() if len(made) > 1 else second.wait(0.3)
        return make(signature)

    monkeypatch.setattr(cache, way, slowly)
    arguments = lambda x: -x, (), (jax.device_put(np.float32(1)),)

    def find(_):
        if way == "_translate":
            return cache.uncompiled(*arguments, on_disk=False)
        return cache.program(*arguments, (jax.devices()[0],), on_disk=False)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert len(set(map(id, pool.map(find, range(4))))) == 1
    assert len(made) == 1


@pytest.mark.parametrize("was_on", [True, False])
def test_the_garbage_collector_is_left_as_it_was(was_on):
    gc.enable() if was_on else gc.disable()
    try:
        with pytest.raises(ZeroDivisionError):
            cache.uncompiled(lambda x: 1 / 0, (), (np.float32(1),), on_disk=False)
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
