"""The tiers, which docs/architecture.md describes. Only `-m gpu` uses a card.

Time goes into making programs, so the tests make them cheaply, once, and for few shapes.
"""

import gc
import importlib.metadata
import os
import sys
import tempfile

from tests import SHARED

_CACHES = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(_CACHES.name, "jax"))
# Never the user's folder. For quick reruns set JAXMM_CACHE=off and JAX_COMPILATION_CACHE_DIR.
if "PYTEST_XDIST_WORKER" not in os.environ and os.environ.get("JAXMM_CACHE") != "off":
    os.environ["JAXMM_CACHE"] = os.path.join(_CACHES.name, "jaxmm")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from jaxmm import _evaluator  # noqa: E402
from tests import lockstep  # noqa: E402

_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_force_host_platform_device_count=2",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
_TRANSLATE = _evaluator.translate
_peaks = []  # of the workers' memory


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests, not the quick ones")
    parser.addoption("--exhaustive", action="store_true", help="run the quick tests, compiled")
    parser.addoption("--lockstep", action="store_true", help="fit as a GPU does, within a batch")


def _wants_gpu(config):
    return config.getoption("markexpr") == "gpu"


def pytest_configure(config):
    """XLA has not started yet. Workers and subprocesses inherit the environment."""
    os.environ["JAXMM_COMPILE"] = "always" if config.getoption("--exhaustive") else "auto"
    if _wants_gpu(config):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share the card
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))  # set it to test optimised code


def pytest_ignore_collect(collection_path, config):
    """The GPU's tier needs none of the packages that the other files import."""
    if _wants_gpu(config) and collection_path.match("test_*.py"):
        return collection_path.name != "test_gpu.py"
    return None


@pytest.fixture(scope="module", autouse=True)
def _second_way(request):
    """For a whole module, so that its fixtures are compiled too."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        if request.config.getoption("--slow") and request.node.get_closest_marker("both_ways"):
            monkeypatch.setenv("JAXMM_COMPILE", "always")
        yield


@pytest.fixture(autouse=True)
def _way_of_running(request, monkeypatch):
    if marker := request.node.get_closest_marker("way"):
        monkeypatch.setenv("JAXMM_COMPILE", *marker.args)


@pytest.fixture(scope="session", autouse=True)
def _no_falling_back():
    """A new JAX could otherwise send our programs to the compiler, and every test would pass."""

    def translate(*arguments):
        try:
            return _TRANSLATE(*arguments)
        except _evaluator.Unsupported as error:
            pytest.fail(f"A program fell back on XLA, for {error}.")

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(_evaluator, "translate", translate)
        yield


@pytest.fixture
def falling_back(monkeypatch):
    monkeypatch.setattr(_evaluator, "translate", _TRANSLATE)


@pytest.fixture(scope="session", autouse=True)
def _lockstep_if_asked(request):
    with pytest.MonkeyPatch.context() as monkeypatch:
        if request.config.getoption("--lockstep"):
            lockstep.force(monkeypatch)
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Keep those of the tier. Those of one estimator, or else of one file, go to one worker."""

    def is_in_tier(item):
        slow, way, both = (item.get_closest_marker(x) for x in ("slow", "way", "both_ways"))
        if config.getoption("--slow"):
            return slow or (both and not way)
        return not slow and not (way and config.getoption("--exhaustive"))

    config.hook.pytest_deselected(items=[item for item in items if not is_in_tier(item)])
    items[:] = filter(is_in_tier, items)
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        item.add_marker(
            pytest.mark.xdist_group(parameters.get("name_of_fit", item.module.__name__))
        )


def pytest_collection_finish():
    gc.freeze()  # or each full collection would search all the modules and tests again


def pytest_runtest_teardown(item):
    """Nor all the traces so far. Compiled programs must stay free to go, for their memory maps."""
    if not (item.config.getoption("--slow") or item.config.getoption("--exhaustive")):
        gc.collect()
        gc.freeze()


def pytest_sessionfinish(session):
    if sys.platform == "linux":
        import resource

        _peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
        getattr(session.config, "workeroutput", {})["peak"] = _peaks[-1]


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    _peaks.append(getattr(node, "workeroutput", {}).get("peak", 0))


def pytest_terminal_summary(terminalreporter):
    if any(_peaks):
        terminalreporter.line(f"peak memory of a worker: {max(_peaks)} MiB")


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """The type in which float64 input is computed."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def shared_table():
    """Reads a public data set that the repository does not ship, as a dict of columns."""

    def read(name):
        path = SHARED / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"needs {name}.csv in ../shared/data; docs/accuracy.md names its source")
        header, *lines = path.read_text().splitlines()
        return dict(zip(header.split(","), np.loadtxt(lines, delimiter=",").T, strict=True))

    return read
