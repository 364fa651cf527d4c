"""The factorisation, ADMM, the working set and Newton's finish, on problems with known answers."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from jaxmm import Status
from jaxmm._core.support import Support, solve_primal
from jaxmm._engine import admm
from jaxmm._engine.basis import all_factors, leading_factors
from jaxmm._engine.descent import descend, descend_screened
from jaxmm._engine.objective import Objective
from jaxmm._engine.polish import Signs, polish
from tests.engine.stages import controls, orthogonal, run, soft_threshold, task_of
from tests.samples import linear, spectra


def from_zero(task, lams, tolerance=1e-4, solver=descend, scale=1.0):
    lams = task.fold_lams(jnp.asarray(lams, "float32"))
    start = task.problem.lanes(jnp.zeros((*lams.shape[:2], task.problem.design.shape[1])))
    return solver(task, lams, jnp.float32(scale), start, controls(path_tolerance=tolerance))


def lasso(X, y, lam, weights=None):
    """scikit-learn's minimum of Σ w r² + λ‖β‖₁."""
    total = len(y) if weights is None else weights.sum()
    return Lasso(lam / (2 * total), tol=1e-10, max_iter=10**6).fit(X, y, weights)


def collinear(n, p, decay, seed=0):
    """The singular values fall by the factor `decay` from each to the next."""
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(n, p)), full_matrices=False)
    X = (left * decay ** np.arange(min(n, p))) @ right
    X /= X.std(axis=0)
    return X, X[:, :5].sum(axis=1) + 0.3 * rng.normal(size=n)


@pytest.mark.parametrize("shape", [(50, 120), (120, 50)])
def test_the_basis_is_an_svd_of_the_shortened_rows_even_of_spectra(shape):
    X, y = spectra(shape)
    X[0] *= 100
    task = run(lambda X, y: task_of(X, y), X - np.median(X, axis=0), y)
    basis, design = task.basis, task.problem.design.astype(float)
    shortened = basis.row_factors[:, None] * design
    lengths = np.linalg.norm(shortened[:, 1:], axis=1)
    assert lengths[0] == pytest.approx(2 * np.sort(lengths)[len(y) // 2 - 1], rel=1e-4)
    np.testing.assert_allclose(basis.left @ basis.right, shortened, atol=1e-4)
    values = np.linalg.svd(shortened, compute_uv=False)[::-1]
    np.testing.assert_allclose(np.sqrt(basis.spectrum), values, rtol=0.01)


def test_on_orthogonal_columns_each_lane_is_a_soft_threshold():
    X, lams = orthogonal(40, 6), np.array([300.0, 100, 30, 0])
    y = 2 + X @ [3, -2, 1, 0.5, 0, 0] + np.random.default_rng(1).normal(size=40)
    found = run(lambda X, y: from_zero(task_of(X, y, robust=False), lams), X, y)
    wanted = soft_threshold(y @ X / 40, lams[:, None] / 80)
    assert found.converged
    np.testing.assert_allclose(found.lanes.coefs[0, :, 1:], wanted, atol=1e-3)
    np.testing.assert_array_equal(found.lanes.coefs[0, :, 1:] == 0, wanted == 0)
    np.testing.assert_allclose(found.lanes.fitted[0], y.mean() + wanted @ X.T, atol=3e-3)


def test_a_column_that_is_not_allowed_stays_out():
    def solve(X, y):
        task = task_of(X, y, robust=False)
        allowed = task.penalty.allowed.at[..., 1].set(False)
        return from_zero(
            task._replace(penalty=dataclasses.replace(task.penalty, allowed=allowed)), [20.0]
        )

    X, y, _ = linear()
    wanted = np.r_[0, lasso(X[:, 1:], y, 20).coef_]
    np.testing.assert_allclose(run(solve, X, y).lanes.coefs[0, 0, 1:], wanted, atol=1e-3)


def test_a_ridge_is_its_closed_form():
    X, y, _ = linear((30, 50))
    found = run(lambda X, y: from_zero(task_of(X, y, robust=False, q=2), [20.0]), X, y)
    Z = X - X.mean(axis=0)
    wanted = np.linalg.solve(Z.T @ Z + 20 * np.eye(50), Z.T @ y)
    np.testing.assert_allclose(found.lanes.coefs[0, 0, 1:], wanted, atol=1e-3)


@pytest.mark.parametrize("shape", [(40, 90), (90, 20)])
def test_each_fold_is_the_weighted_lasso_of_its_own_rows_at_its_own_lam(shape):
    X, y, _ = linear(shape)
    X[3], y[3] = 8 * X[3], 8 * y[3]  # a row that the factorisation shortens
    counts = np.resize([0.5, 1, 1.5], len(y))

    def solve(X, y, counts):
        return from_zero(task_of(X, y, robust=False, n_folds=2, counts=counts), [25.0])

    found = run(solve, X, y, counts).lanes
    for fold, rows in enumerate(np.arange(len(y)) % 2 != np.c_[[-1, 0, 1]]):
        lam = 25 * counts[rows].sum() / counts.sum()
        wanted = lasso(X[rows], y[rows], lam, counts[rows])
        np.testing.assert_allclose(found.coefs[fold, 0, 1:], wanted.coef_, atol=0.01)
        np.testing.assert_allclose(found.fitted[fold, 0], wanted.predict(X), atol=0.1)


def test_the_leading_directions_reach_the_same_minimum_and_the_duals_are_the_scores():
    X, y = collinear(40, 60, 0.85)

    def solve(X, y):
        task, ones = task_of(X, y), jnp.ones((1, 1, 1))
        subproblem = admm.Subproblem(y, jnp.ones((1, 1, 40)), task.penalty, 2 * ones)
        first = admm.init(task.problem.lanes(jnp.zeros((1, 1, 61))))

        def last(factors):
            return jax.lax.fori_loop(
                0, 600, lambda _, x: admm.advance(factors, subproblem, x, 5 * ones, 6)[0], first
            )

        return last(all_factors(task.basis)), last(leading_factors(task.basis, 10))

    wanted = lasso(X, y, 4)
    residuals = y - wanted.predict(X)
    whole, leading = run(solve, X, y)
    for iterate in (whole, leading):
        np.testing.assert_allclose(iterate.lanes.coefs[0, 0, 1:], wanted.coef_, atol=5e-3)
        np.testing.assert_allclose(iterate.row_duals[0, 0], residuals, atol=1e-3)
    np.testing.assert_allclose(whole.coef_duals[0, 0, 1:], residuals @ X, atol=0.01)


@pytest.mark.parametrize("decay", [0.96, 1], ids=["steep spectrum", "flat spectrum"])
def test_large_designs_are_solved_to_the_default_tolerance(decay):
    X, y = collinear(300, 400, decay)
    found = run(lambda X, y: from_zero(task_of(X, y, robust=False), [2.0], 0.02, scale=0.3), X, y)
    assert found.converged and found.n_steps < 120
    assert np.std(found.lanes.fitted[0, 0] - lasso(X, y, 2).predict(X)) < 0.1 * 0.3


def test_the_working_set_finds_columns_that_matter_only_together():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 2500))
    X[:, -1] = X[:, 0] + 0.6 * X[:, -1]
    y = 4 * X[:, 0] - 3 * X[:, -1] + 0.1 * rng.normal(size=60)
    X[:, -1] -= X[:, -1] @ y / (y @ y) * y  # so that it has no claim at first
    y = 4 * X[:, 0] - 3 * X[:, -1]
    task = functools.partial(task_of, robust=False)
    found = run(lambda X, y: from_zero(task(X, y), [10.0], 1e-3, descend_screened), X, y)
    np.testing.assert_allclose(found.lanes.coefs[0, 0, 1:], lasso(X, y, 10).coef_, atol=0.03)


def test_reweighting_leaves_bad_rows_behind():
    X, y, beta = linear(outliers=12)
    found = run(lambda X, y: from_zero(task_of(X, y), [0.01], scale=2.0), X, y)
    assert np.abs(found.lanes.coefs[0, 0, 1:] - beta).max() < 0.2


def test_the_descent_stops_at_its_limit_and_says_so():
    def solve(X, y):
        task = task_of(X, y)
        lams, start = jnp.ones((1, 1, 1)), task.problem.lanes(jnp.zeros((1, 1, 9)))
        short = controls(max_steps=12, path_tolerance=1e-6)
        tasks = task, task.idle_if(jnp.array(True))
        return [descend(x, lams, jnp.float32(2), start, short)[1:] for x in tasks]

    assert run(solve, *linear()[:2]) == [(12, False), (0, True)]


def polished(X, y, lam, start, signs=Signs(), scale=1.0, absorbed=None, **keywords):  # noqa: B008
    def finish(X, y, start, absorbed):
        task = task_of(X, y, **keywords)
        given = jnp.float32(scale), task.full_penalty, jnp.float32(lam)
        return polish(
            Objective(task.problem, task.loss, *given), start, controls(), signs, absorbed
        )

    return run(finish, X, y, start, absorbed)


def test_newton_finds_the_exact_support_from_a_wrong_one():
    X, y = collinear(40, 60, 0.85)
    found, wanted = polished(X, y, 4, np.resize([0, 0, 0.2, 0], 61), robust=False), lasso(X, y, 4)
    assert found.status == Status.SUCCESS
    np.testing.assert_allclose(found.coefs[1:], wanted.coef_, atol=1e-3)
    np.testing.assert_array_equal(found.coefs[1:] == 0, wanted.coef_ == 0)


def test_an_absorbed_row_stays_rejected_and_a_good_one_returns():
    X, y, beta = linear(noise=0.1)
    X[:, -1], y[0] = np.arange(80) == 0, y[0] + 10  # a column through which the fit can pass
    start, suspects = np.r_[0.1, beta[:-1], 10], np.arange(80) < 2
    assert polished(X, y, 0.1, start, scale=0.1).coefs[-1] > 9
    found = polished(X, y, 0.1, start, scale=0.1, absorbed=suspects)
    wanted = polished(X, y, 0.1, np.r_[0.1, beta], scale=0.1)
    assert found.coefs[-1] == 0
    np.testing.assert_allclose(found.coefs, wanted.coefs, atol=1e-5)


def test_an_exact_fit_loses_its_penalty_and_its_idle_columns():
    X, y, beta = linear(noise=0, outliers=10)
    found = polished(X, y, 5, np.r_[0.1, beta + 1e-5], Signs(vanished=True), scale=1e-5)
    assert found.status == Status.EXACT_FIT and found.lam == 0 and not found.coefs[4:].any()
    np.testing.assert_allclose(found.coefs[1:], beta, atol=1e-6)


def test_a_tied_value_stands_against_a_fit_that_is_not_exact():
    X, y, beta = linear()
    found = polished(X, np.where(np.arange(80) < 50, 0, y), 1, np.r_[0, beta], Signs(tied=True))
    assert found.status == Status.EXACT_FIT and not found.coefs.any()


@pytest.mark.parametrize("n_active", [5, 64, 65, 100])
def test_a_newton_system_is_solved_on_however_many_columns(n_active):
    rng = np.random.default_rng(0)
    X, rhs = rng.normal(size=(130, 140)), rng.normal(size=140)
    active = rng.permutation(140) < n_active
    found = run(solve_primal, X, np.ones(130), np.ones(140), active, rhs)
    wanted = np.linalg.solve(X[:, active].T @ X[:, active] + np.eye(n_active), rhs[active])
    np.testing.assert_allclose(found[active], wanted, atol=1e-5)
    assert not found[~active].any()


def test_an_unused_slot_scatters_nothing():
    def scatter(positions, used, x):
        return Support(positions, used).scatter(x, 4)

    slots = np.int32([2, 0, 2]), np.array([True, True, False]), np.array([[5.0, 6, 7]])
    np.testing.assert_array_equal(run(scatter, *slots), [[6, 0, 5, 0]])
