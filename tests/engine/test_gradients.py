import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmm
from tests.samples import INTERCEPT, WIDE, linear

pytestmark = pytest.mark.slow

X, y, BETA = linear(outliers=8)
GIVEN = {"scale": 0.6, "init": (INTERCEPT, BETA)}


def assert_matches_finite_differences(f, *arguments):
    rng = np.random.default_rng(7)
    compiled = jax.jit(jax.value_and_grad(f, range(len(arguments))))

    def value_and_grad(*arguments):
        return jax.device_get(compiled(*arguments))

    for i, gradient in enumerate(value_and_grad(*arguments)[1]):
        step = 1e-5 * rng.standard_normal(np.shape(arguments[i]))
        ahead, behind = (
            value_and_grad(*arguments[:i], arguments[i] + sign * step, *arguments[i + 1 :])[0]
            for sign in (1, -1)
        )
        assert ahead != behind
        assert np.sum(gradient * step) == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_m_scale_in_both_modes(float64):
    assert_matches_finite_differences(jaxmm.m_scale, y)
    scale, tangent = jax.jvp(jaxmm.m_scale, (y,), (y,))
    assert float(tangent) == pytest.approx(float(scale), rel=1e-10)  # since s(a r) = a s(r)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [("mm_lasso", {}), ("mm_elastic_net", {"l1_ratio": 0.5}), ("mm_bridge", {"q": 0.5})],
)
def test_fit_at_a_given_lam(name, keywords, float64):
    def f(X, y, lam, weights, scale):
        given = {"lam": lam, "penalty_weights": weights, **GIVEN, "scale": scale}
        fit = getattr(jaxmm, name)(X, y, **given, **keywords)
        return jnp.sum(fit.predict(X[:5]) ** 2) + fit.intercept + jnp.sum(fit.weights)

    assert_matches_finite_differences(f, X, y, np.array(2.0), np.linspace(0.5, 2, 8), np.array(0.6))


def test_group_lasso_with_weights_noise_and_bounds(float64):
    def f(X, lam, sample_weight, noise):
        given = {"lam": lam, "sample_weight": sample_weight, "noise": noise, **GIVEN}
        fit = jaxmm.mm_group_lasso(
            X * np.sign(BETA + 0.1), y, column_groups=2, positive=True, **given
        )
        return jnp.sum(fit.coef**3) + fit.intercept

    by_row = np.random.default_rng(0).uniform(0.7, 1.4, (2, len(y)))
    assert_matches_finite_differences(f, X, np.array(2.0), *by_row)


def test_wide_fit_in_forward_mode(float64):
    X, y, beta = linear(WIDE, outliers=5)

    def coef(lam):
        return jaxmm.mm_lasso(X, y, lam=lam, scale=0.6, init=(INTERCEPT, beta)).coef

    forward = jax.jit(lambda lam: jax.jvp(coef, (lam,), (jnp.ones_like(lam),)))
    value, tangent = forward(4.0)
    difference = (forward(4 + 1e-5)[0] - forward(4 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(tangent, difference, atol=1e-7)
    np.testing.assert_array_equal(tangent == 0, value == 0)


def test_estimated_scale_is_held_fixed(float64):
    def first(y, **given):
        fit = jaxmm.mm_lasso(X, y, lam=2.0, **given)
        return fit.coef[0], fit.scale

    gradient, scale = jax.jit(jax.grad(first, has_aux=True))(y)
    fixed = jax.jit(jax.grad(lambda y: first(y, **{**GIVEN, "scale": scale})[0]))(y)
    np.testing.assert_allclose(gradient, fixed, atol=1e-8)
    assert np.abs(gradient[8:]).max() > 0.01 and not gradient[:8].any()


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda y: jaxmm.mm_lasso(X, y).coef[0], "chooses lambda by cross-validation"),
        (lambda y: jaxmm.mm_lasso(X, y, lam=1.0).scale, "estimated scale"),
        (lambda y: jaxmm.s_ridge(X, y, lam=1.0).coef[0], "S-Ridge fit has no derivative"),
        (lambda y: jaxmm.mm_regression(X, y, **GIVEN).standard_errors[0], "standard errors"),
    ],
)
def test_unsupported_derivatives_raise(f, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(f), np.float32(y))


def test_optax_learns_to_spare_the_columns_that_matter():
    X_new, y_new, _ = linear(seed=1, outliers=8)

    def validation_loss(log_weights):
        fit = jaxmm.mm_lasso(X, y, lam=15.0, penalty_weights=jnp.exp(log_weights), **GIVEN)
        return jaxmm.m_scale(y_new - fit.predict(X_new))

    value_and_grad, optimizer = jax.jit(jax.value_and_grad(validation_loss)), optax.adam(0.1)
    log_weights = jnp.zeros(8)
    state, losses = optimizer.init(log_weights), []
    for _ in range(15):
        loss, gradient = value_and_grad(log_weights)
        updates, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, updates)
        losses.append(loss)
    assert losses[-1] < 0.95 * losses[0]
    assert log_weights[:3].mean() < log_weights[3:].mean() - 0.3
