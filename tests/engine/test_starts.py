"""Each start, on data whose good rows and true coefficients are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmm._engine.starts import find_starts, pruned_starts, ridge_for_df, trimmed_subsets
from jaxmm._engine.stepwise import stepwise_starts
from jaxmm._engine.unpenalized import elemental_starts, huber_fit, left_out_residuals
from tests.engine.stages import controls, run, slope_error, task_of
from tests.samples import linear


def starts_of(X, y, folds=slice(None)):
    task = task_of(X, y, n_folds=5)
    task = task._replace(rows=task.rows[folds])
    penalty, equation = task.full_penalty, controls().m_scale
    return find_starts(*task[:3], penalty.allowed, penalty.geometry, equation)


def subsets_of(X, y):
    task = task_of(X, y)
    return trimmed_subsets(task.problem, task.basis, jnp.float32(10), jnp.float32(0.5))


@pytest.mark.parametrize(
    ("fault", "subset"), [("leverage", 0), ("shifted", 2), ("batch", 3), ("leverage", 4)]
)
def test_each_subset_leaves_out_its_kind_of_bad_row(fault, subset):
    X, y, _ = linear()
    if fault == "shifted":
        y[32:] += 20
    else:
        X[:16] = 10 * X[:16] if fault == "leverage" else X[:16] + 3
    subsets = run(subsets_of, X, y)
    assert not subsets[subset, : 32 if fault == "shifted" else 16].any()
    assert subsets.sum(axis=1).tolist() == [49, 80, 41, 41, 49]


def test_a_ridge_has_the_degrees_of_freedom_that_are_asked_for():
    spectrum, df = np.geomspace(1e-3, 1e4, 30), np.array([1.0, 10, 25])
    kappas = run(ridge_for_df, spectrum, df)
    np.testing.assert_allclose((spectrum / (spectrum + kappas[:, None])).sum(axis=1), df, 1e-3)


def test_the_dense_start_finds_many_small_effects_among_bad_rows():
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(200, 40)), rng.choice([-0.16, 0.16], 40)
    y = X @ beta + 0.05 * rng.normal(size=200) + 3 * (np.arange(200) < 40)
    heavy, light = np.moveaxis(run(starts_of, X, y).ridges, 1, 0)
    assert slope_error(light, beta).max() < np.linalg.norm(np.linalg.lstsq(X, y)[0] - beta) / 2
    assert np.linalg.norm(heavy[:, 1:], axis=1).max() < 0.6 * np.linalg.norm(beta)


@pytest.mark.parametrize("fault", ["shifted", "other model"])
def test_the_sparse_start_finds_the_columns_and_the_rows_of_wide_data(fault):
    found = []
    for seed in range(6):
        X, y, beta = linear((100, 200), seed, noise=0.05)
        X[:20], y[:20] = (X[:20], y[:20] + 20) if fault == "shifted" else (2 * X[:20], -2 * y[:20])
        found.append(run(starts_of, X, y))
    assert slope_error(np.array([x.sparse for x in found]), beta).max() < 0.1
    assert 0.035 < np.median([x.proven for x in found]) < 0.08


def test_no_start_depends_on_the_responses_that_its_fold_holds_out():
    """One fold at a time, since together they share the number of their steps."""
    X, y, _ = linear(noise=0.1)
    # The two rows trade responses, which leaves the mode and the size of every subset as they are.
    swapped = np.r_[y[5], y[1:5], y[0], y[6:]]

    def change(fold):
        def starts(X, y):
            return starts_of(X, y, slice(fold, fold + 1))

        before, after = run(starts, X, y), run(starts, X, swapped)
        return [np.abs(a - b).max() for a, b in zip(before[:3], after[:3], strict=True)]

    assert max(change(1)) < 1e-5 and min(change(2)) > 1e-4


def test_the_inclusive_start_keeps_a_minority():
    X, y, _ = linear()
    X[:, 5] = np.arange(80) % 7 == 0
    starts = run(starts_of, X, y + 100 * X[:, 5])
    np.testing.assert_allclose(starts.inclusive[:, 0, 6], 100, atol=1)


def test_the_inclusive_start_is_pulled_by_every_row_but_not_far():
    X, y, _ = linear(outliers=16)
    starts = run(starts_of, X, y)
    shift = 10 * (starts.inclusive[:, 0, 0] - starts.sparse[:, 0, 0])
    assert 0.1 < np.median(shift) < 0.6


def test_a_stepwise_fit_judges_a_row_by_the_others():
    """From all the rows it passes through a far one, whose own residual is then small."""

    def sparse(X, y):
        task, everyone = task_of(X, y), jnp.ones((1, 80), bool)
        geometry, equation = task.full_penalty.geometry, controls().m_scale
        return stepwise_starts(task.problem, geometry, task.rows, everyone, equation).sparse

    X, y, beta = linear(noise=0.1)
    X[0, 0], y[0] = 2000, 2000 * 2.7
    assert slope_error(run(sparse, X, y), beta).max() < 0.1


def test_hubers_fit_solves_its_equations_and_predicts_each_row_from_the_others():
    def fit(X, y):
        problem = task_of(X, y).problem
        coefs, weights = huber_fit(problem)
        return problem.design, coefs, weights, left_out_residuals(problem, coefs, weights)

    X, y, _ = linear(outliers=8)
    design, coefs, weights, left_out = run(fit, X, y)
    r = y - design @ coefs
    bend = 1.345 * np.median(np.abs(r)) / 0.6745
    np.testing.assert_allclose(np.clip(r, -bend, bend) @ X, 0, atol=0.02)
    roots = np.sqrt(weights[:-1])
    others = np.linalg.lstsq(design[:-1] * roots[:, None], y[:-1] * roots)[0]
    assert left_out[-1] == pytest.approx(y[-1] - design[-1] @ others, abs=1e-3)


def test_an_elemental_start_passes_through_as_many_rows_as_it_has_coefficients():
    def residuals(X, y):
        problem = task_of(X, y).problem
        return problem.residuals(elemental_starts(problem, jax.random.key(0), 40))

    on_fit = np.abs(run(residuals, *linear((30, 2), noise=5)[:2])) < 1e-2
    assert np.median(on_fit.sum(axis=1)) == 3 and on_fit.any(axis=0).sum() > 24


def test_pruning_drops_the_weakest_slopes_first_and_never_the_intercept():
    found = run(pruned_starts, np.array([0.1, 3, 0, -1, 2]))
    np.testing.assert_array_equal(
        found[:3], np.float32([[0.1, 3, 0, 0, 2], [0.1, 3, 0, 0, 0], [0.1, 0, 0, 0, 0]])
    )
