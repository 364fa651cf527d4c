"""What `import jaxmm` loads, and what a missing extra says."""

import subprocess
import sys

import pytest

import jaxmm
from tests import ROOT

OPTIONAL = ["sklearn", "jinja2", "matplotlib", "pandas", "polars", "tqdm", "xarray"]
OPTIONAL += ["platformdirs"]  # which only the default folder of the cache needs


def test_import_loads_no_extra_until_it_is_used():
    script = f"""
import sys
import jax
before = dict(jax.config.values)
import jaxmm
from jaxmm import *
assert before.items() <= jax.config.values.items()
print([name for name in {OPTIONAL} if name in sys.modules])
print(jaxmm.plot.cv_curve.__name__, "matplotlib.pyplot" in sys.modules, "sklearn" in sys.modules)
print(jaxmm.sklearn.MMLasso())
"""
    result = subprocess.run(
        [sys.executable, "-c", script],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert result.stdout.splitlines() == ["[]", "cv_curve False False", "MMLasso()"], result.stderr


@pytest.mark.parametrize(
    ("module", "dependency", "command"),
    [
        ("sklearn", "sklearn", "pip install scikit-learn"),
        ("plot", "matplotlib", "pip install matplotlib"),
    ],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, dependency, command):
    monkeypatch.setitem(sys.modules, dependency, None)  # how Python marks a module as absent
    monkeypatch.delitem(sys.modules, f"jaxmm.{module}", raising=False)
    monkeypatch.delitem(vars(jaxmm), module, raising=False)
    with pytest.raises(ModuleNotFoundError, match=f"jaxmm.{module} needs .*{command}$"):
        getattr(jaxmm, module)


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(jaxmm, "plots")
