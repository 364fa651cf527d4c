"""The short tier on a real card: `pytest -m gpu`. `benchmarks.gpu.check` has more cases."""

import jax
import pytest

from benchmarks.gpu import _cases, check

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("name_of_fit", ["mm_lasso", "vmap", "fit_many/mm_lasso", "groups"])
def test_the_card_agrees_with_the_cpu_and_repeats_its_bits(name_of_fit):
    if jax.default_backend() != "gpu":
        pytest.skip("needs a GPU that JAX can use, and runs only with -m gpu")
    cases = _cases.cases(check.command().parse_args(["--count", "16"]))
    result = cases[name_of_fit](lambda: None)
    assert result["result"] == "ok", result
