"""Small problems for the engine's stages, which the tests call directly."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmm
from jaxmm._core.losses import MLoss, SquaredLoss
from jaxmm._core.penalties import Geometry, bridge
from jaxmm._core.rho import BISQUARE
from jaxmm._engine.basis import factorize
from jaxmm._engine.problem import Problem, make_task
from jaxmm._inputs.keywords import controls_for, settings_for
from jaxmm._records.request import MM_LASSO
from jaxmm._run.call import jit_if_needed

C1 = 3.88


def run(function, *arrays):
    """`function(*arrays)` as one program, compiled or not as the tier has it."""
    arrays = jax.tree.map(lambda x: np.float32(x) if np.result_type(x).kind == "f" else x, arrays)
    return jax.device_get(jit_if_needed()(function)(*arrays))


def controls(**options):
    return jax.tree.map(jnp.asarray, controls_for(jaxmm.Options(**options), np.dtype("f")))


def settings(n_folds=5, rule="min", batches=False):
    flags = {"standardize": True, "fit_intercept": True, "positive": False, "batches": batches}
    return settings_for(MM_LASSO, n_folds, 1, rule, flags, jaxmm.Options())


def problem_of(X, y, counts=None, intercept=10.0):
    """X and y are taken as they are. The intercept's column is long, as in the engine."""
    design = jnp.column_stack([jnp.full_like(y, intercept), X])
    rows, no, one = jnp.ones(len(y), bool), jnp.array(False), jnp.ones((), y.dtype)
    return Problem(design, y, rows, len(y) * one, ~rows, 1e-5 * one, no, no, counts, one, None)


def fold_rows(n, n_folds=5):
    """Fold f holds out the rows i with i mod `n_folds` = f − 1."""
    return jnp.asarray(np.arange(n) % n_folds != np.arange(-1, n_folds)[:, None])[:, None]


def task_of(X, y, *, robust=True, q=1, n_folds=0, **keywords):
    """The MM loss, or else Σ r², with a penalty Σ |βⱼ|^q on the slopes."""
    problem = problem_of(X, y, **keywords)
    k = problem.design.shape[1]
    weights = jnp.ones(k, y.dtype).at[0].set(0)
    penalty = bridge(weights, jnp.ones(k, bool), Geometry(), q)
    loss = MLoss(jnp.float32(C1), BISQUARE) if robust else SquaredLoss(problem.rows)
    rows = fold_rows(len(y), n_folds) if n_folds else None
    return make_task(problem, factorize(problem.design, problem.counts), loss, penalty, rows)


def orthogonal(n, p, seed=0):
    """Centred columns of squared length n, on which the Lasso is a soft threshold."""
    X = np.random.default_rng(seed).normal(size=(n, p))
    return np.sqrt(n) * np.linalg.qr(X - X.mean(axis=0))[0]


def soft_threshold(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def slope_error(coefs, beta):
    """For each of `coefs` (..., k), the distance of its slopes from `beta`."""
    return np.linalg.norm(coefs[..., 1:] - beta, axis=-1)
