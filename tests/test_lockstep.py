"""The branch that a GPU takes gives the CPU's fits. `--lockstep` sends any test through it."""

import lockstep
import numpy as np
import optimality
import pytest
from samples import TALL, WIDE, error, estimator, linear

from jaxmm._core import arrays
from tests.test_many_support import assert_same_fit


@pytest.mark.slow
@pytest.mark.parametrize(("name_of_fit", "shape"), [("adaptive_mm_lasso", WIDE), ("s_ridge", TALL)])
def test_lockstep_fit_is_optimal_robust_and_blind_to_masked_rows(name_of_fit, shape, monkeypatch):
    sample, mask = linear(shape, outliers=5), np.arange(shape[0]) % 10 != 7
    X, y, _ = sample
    X[~mask] = np.nan
    in_turn = estimator(name_of_fit)(X, y, mask=mask)
    lockstep.force(monkeypatch)
    batches, over_batch = [], arrays.over_batch
    monkeypatch.setattr(arrays, "over_batch", lambda *a: batches.append(a) or over_batch(*a))
    fit = estimator(name_of_fit)(X, y, mask=mask)
    assert batches and fit.status == 0
    assert optimality.violation(fit, X, y) < optimality.tolerance(fit)
    assert fit.outliers[:5].all() and error(fit, sample) < 0.8
    assert_same_fit(fit, in_turn)
