"""The suite's time goes into compiling, so it compiles cheaply, once, and on few shapes."""

import importlib.metadata
import os
import tempfile
from pathlib import Path

_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_force_host_platform_device_count=2",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
# Through the environment, so that workers and subprocesses inherit them. Set XLA_FLAGS yourself
# to test optimised code.
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
_CACHES = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(_CACHES.name, "jax"))
# Never the user's folder. For quick reruns set JAXMM_CACHE=off and JAX_COMPILATION_CACHE_DIR.
if "PYTEST_XDIST_WORKER" not in os.environ and os.environ.get("JAXMM_CACHE") != "off":
    os.environ["JAXMM_CACHE"] = os.path.join(_CACHES.name, "jaxmm")

import jax  # noqa: E402
import lockstep  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--lockstep", action="store_true", help="fit as a GPU does, within a batch")


@pytest.fixture(scope="session", autouse=True)
def _lockstep_if_asked(request):
    with pytest.MonkeyPatch.context() as monkeypatch:
        if request.config.getoption("--lockstep"):
            lockstep.force(monkeypatch)
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send the tests of one estimator, or else of one file, to one worker."""
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        item.add_marker(pytest.mark.xdist_group(parameters.get("name_of_fit", item.path.stem)))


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
        path = Path(__file__).parents[2] / "shared" / "data" / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"needs {name}.csv in ../shared/data; docs/accuracy.md names its source")
        header, *lines = path.read_text().splitlines()
        return dict(zip(header.split(","), np.loadtxt(lines, delimiter=",").T, strict=True))

    return read
