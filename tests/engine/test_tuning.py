"""The validation loss, the grid, the passes, and the choice of a minimum and of λ."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm._engine import passes, ranking, rivals
from jaxmm._engine.choice import choose_lam, path_of
from jaxmm._engine.passes import Search, run_passes
from jaxmm._engine.problem import Lanes
from jaxmm._engine.starts import assign
from jaxmm._engine.sweep import Sweep, Validation, validate
from tests.engine.stages import C1, controls, orthogonal, run, settings, slope_error, task_of
from tests.samples import WIDE, linear


def bisquare(t, c):
    return 1 - (1 - np.minimum((t / c) ** 2, 1)) ** 3


def validated(residuals, batches=False):
    def score(X, y, residuals):
        lanes, how = Lanes(residuals[..., :2], y - residuals), settings(batches=batches)
        return validate(task_of(X, y, n_folds=5), lanes, jnp.float32(1), how, controls().m_scale)

    return run(score, np.ones((50, 1)), np.zeros(50), residuals)


def test_the_loss_is_that_of_the_held_out_rows_at_the_least_scale():
    residuals = np.random.default_rng(0).normal(size=(6, 3, 50)) * np.c_[[2, 1, 3]]
    found, held_out = validated(residuals), residuals[1 + np.arange(50) % 5, :, np.arange(50)].T
    scales = [float(jaxmm.m_scale(r)) for r in held_out]
    terms = bisquare(held_out / min(scales), 3)
    np.testing.assert_allclose(found.scale, scales, rtol=1e-4)
    np.testing.assert_allclose(found.loss, terms.mean(axis=1), rtol=1e-4)
    np.testing.assert_allclose(found.standard_error, terms.std(axis=1) / 7, rtol=1e-3)


def test_a_lane_is_saturated_when_it_fits_its_own_rows_far_better_than_others():
    residuals = np.random.default_rng(0).normal(size=(6, 4, 50))
    residuals[0, 3] /= 20
    assert (validated(residuals).headroom < 1).tolist() == [False, False, False, True]


def test_what_a_whole_batch_is_moved_by_is_no_part_of_the_scale():
    noise = np.random.default_rng(0).normal(size=50)
    residuals = noise + np.array([0, 4, -4, 4, -4, 4])[:, None, None]
    assert validated(residuals).scale > 3
    assert validated(residuals, batches=True).scale == pytest.approx(
        float(jaxmm.m_scale(noise)), 1e-3
    )


def grid_of(X, y, slopes, scale, depth=0.01):
    """After a pass whose lanes are the null fit and then `slopes`."""

    def lay(X, y, coefs):
        task, given = task_of(X, y), (jnp.float32(scale), jnp.float32(depth), jnp.array(False))
        lanes = task.problem.lanes(coefs)
        local = task.expand(task.problem.residuals_of(lanes), given[0])
        return passes.lay_grid(task, lanes, local, *given, "geometric")

    coefs = np.zeros((1, 8, X.shape[1] + 1))
    coefs[0, 1:, 1:] = slopes
    return run(lay, X, y, coefs)


def test_the_largest_lam_of_a_weak_signal_is_the_largest_score():
    X = orthogonal(60, 4)
    y = 0.8 * X[:, 0] + np.random.default_rng(1).normal(size=60)
    psi = 6 / C1**2 * y * (1 - np.minimum((y / C1) ** 2, 1)) ** 2
    assert grid_of(X, y, 0, 1)[1] == pytest.approx(1.05 * np.abs(psi @ X).max(), rel=1e-4)


def test_the_grid_of_a_strong_signal_begins_beyond_the_lam_at_which_the_null_fit_wins():
    X, y, beta = linear(noise=0.001)
    (lams, _, curvature), largest = grid_of(X, y - 1, beta, 0.001, depth=0.001)
    gain = bisquare((y - 1) / 0.001, C1).sum() - bisquare((y - 1 - X @ beta) / 0.001, C1).sum()
    assert largest == pytest.approx(1.05 * gain / np.abs(beta).sum(), rel=1e-3)
    assert curvature == pytest.approx(6 / (C1 * 0.001) ** 2, rel=1e-4)
    wanted = curvature * np.geomspace(3 * 0.001 * np.sqrt(80), 0.001, 8)
    np.testing.assert_allclose(lams, wanted, rtol=1e-3)


def scores(loss, error=0.02, headroom=2):
    loss = jnp.asarray(loss, "float32")
    ones = jnp.ones_like(loss)
    return Validation(loss, error * ones, ones, jnp.asarray(headroom) * ones)


@pytest.mark.parametrize(
    ("extend", "headroom", "wanted"),
    [(False, 2, 1), (True, 2, 4 / 30), (True, [2, 2, 2, 2, 0.5, 0.5], 2)],
)
def test_the_next_grid_ends_below_the_best_lam_or_where_fits_interpolate(extend, headroom, wanted):
    def depth(X, y):
        thresholds, found = jnp.array([32.0, 16, 8, 4, 2, 1]), scores(np.ones(6), 0, headroom)
        return passes.next_depth(task_of(X, y), thresholds, found, jnp.int32(3), jnp.array(extend))

    assert run(depth, *linear()[:2]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("loss", "headroom", "wanted"),
    [
        ([0.9, 0.6, 0.5, 0.4, 0.3], 2, True),
        ([0.9, 0.6, 0.5, 0.4, 0.3], 0.5, False),
        ([0.9, 0.301, 0.301, 0.3, 0.3], 2, False),
        ([0.9, 0.6, 0.2, 0.4, 0.3], 2, False),
    ],
)
def test_a_grid_ends_too_soon_only_while_the_loss_still_falls(loss, headroom, wanted):
    assert run(lambda loss: scores(loss, 0.02, headroom).ends_too_soon, np.array(loss)) == wanted


def searched(X, y, coefs, given_scale=None, **options):
    def search(X, y, coefs):
        task, yes = task_of(X, y, n_folds=5), jnp.array(True)
        starts = assign(task, jnp.broadcast_to(coefs, (6, *coefs.shape)), 16)
        last = None if given_scale is None else jnp.float32(given_scale)
        plan = Search(task, starts, jnp.float32(1), controls(**options), yes, yes, last)
        return run_passes(plan, settings())

    return run(search, X, y, coefs)


def test_the_passes_come_down_from_a_poor_start_to_the_scale_of_the_noise():
    X, y, beta = linear(noise=0.001, outliers=8)
    found = searched(X, y, np.r_[0, 0.7 * beta][None])
    assert found.converged and 0.0007 < found.scale < 0.0016
    assert slope_error(found.lanes.coefs[:, np.argmin(found.validation.loss)], beta).max() < 0.001
    assert not found.lanes.coefs[:, 0, 1:].any()
    assert not searched(X, y, np.r_[0, 0.7 * beta][None], max_passes=2).converged


def test_a_signal_that_the_scout_does_not_reach_is_still_found():
    """It lies in the small differences between columns, so the large λ predict nothing."""
    n_found = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        parts = rng.normal(size=(50, 12)) * np.r_[1, np.full(11, 3e-4)]
        X = parts @ rng.normal(size=(12, 120)) + 1e-5 * rng.normal(size=WIDE)
        found = searched(X, parts[:, 1] / 3e-4 + 0.1 * rng.normal(size=50), np.zeros((1, 121)))
        n_found += found.scale < 0.3
    assert n_found >= 7


def test_the_last_pass_is_at_a_given_scale():
    X, y, beta = linear(outliers=8)
    assert searched(X, y, np.r_[0.1, beta][None], given_scale=0.25).scale == 0.25


@pytest.mark.parametrize("exchange", [True, False])
def test_a_good_start_spreads_to_the_other_lams_by_the_exchange(exchange):
    X, y, beta = linear(WIDE, noise=0.01, outliers=5)
    found = searched(X, y, np.c_[[0.1, 0.1], [beta, -beta]], exchange=exchange)
    is_good = slope_error(found.lanes.coefs[0, 8:], beta) < 0.1
    assert is_good.sum() == (8 if exchange else 4)


def offered(lam, kept, merit):
    """Four solutions: a sound one, a sparser one, one that gave up its rows, and one that bends."""
    value, own_merit, size = [20, 30, 5, 18], [25, 35, 5, 40], [10, 2, 1, 10]
    offers = ranking.Standing(
        *np.float32([value, own_merit, size, [80, 70, 30, 90]])[:, None, :, None]
    )
    own = np.float32([lam, kept, merit]).reshape(3, 1, 1, 1)

    def both(offers, lam, kept, merit):
        return *ranking.best_offer(offers, lam, kept, merit), ranking.best_starts(offers, lam, kept)

    return [x.item() for x in run(both, offers, *own)]


@pytest.mark.parametrize(
    ("lam", "kept", "merit", "wanted"),
    [
        (0.5, 80, 30, [25, 0, 0]),  # the one that bends is lower, but its merit is worse
        (0.5, 80, np.inf, [23, 3, 0]),
        (2, 80, 45, [34, 1, 1]),  # a larger λ makes the sparser one the best
        (2, 40, 45, [7, 2, 2]),  # which keeps three quarters of 40
        (2, 41, 45, [34, 1, 1]),
        (2, 100, 30, [np.inf, 0, 0]),
    ],
)
def test_a_minimum_replaces_another_only_if_it_keeps_its_rows_and_its_merit(
    lam, kept, merit, wanted
):
    assert offered(lam, kept, merit) == wanted


def test_merit_prefers_the_minimum_that_does_not_bend_towards_leverage_points():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=88), np.full(12, 8)]
    y = np.r_[rng.normal(size=88), np.full(12, 8)]

    def standing(X, y, coefs):
        task = task_of(X, y)
        return ranking.standing(
            task, coefs, task.expand(task.problem.residuals(coefs), jnp.float32(1))
        )

    value, merit, *_ = run(standing, x[:, None], y, np.array([[[0, 0], [0, 0.95]]]))
    assert value[0, 1] < value[0, 0] and merit[0, 0] < merit[0, 1]


@pytest.mark.parametrize(("rule", "wanted"), [("min", 3), ("1se", 2)])
def test_a_rule_takes_the_largest_lam_that_it_allows(rule, wanted):
    def choose(X, y):
        task, found = task_of(X, y, n_folds=5), scores([0.9, 0.33, 0.315, 0.3, 0.3, 0.31, 0.4])
        lanes, yes = task.problem.lanes(jnp.zeros((6, 7, 9))), jnp.array(True)
        sweep = Sweep(jnp.arange(7.0, 0, -1), lanes, found, jnp.float32(1), jnp.int32(0), yes)
        index = choose_lam(task, sweep, settings(rule=rule))
        return index, path_of(sweep, index, 3)

    index, path = run(choose, *linear()[:2])
    assert index == wanted and path.lams.tolist() == [7, 7 - wanted, 1] and path.chosen == 1


@pytest.mark.parametrize(
    ("minority", "others", "wanted"),
    [(1, 1, (True, True)), (1, 1.8, (True, False)), (20, 1, (False, True))],
    ids=["explained for free", "explained at a cost", "not explained"],
)
def test_a_rival_must_explain_rejected_rows(minority, others, wanted):
    errors, is_far = np.abs(np.random.default_rng(0).normal(size=80)), np.arange(80) < 8

    def judge(X, y, own, other):
        return rivals.judge(
            task_of(X, y).problem, rivals.Errors(own, own), jnp.float32(1), other, fewest=2
        )

    own, other = np.where(is_far, 20, errors), np.where(is_far, minority, others * errors)
    verdict = run(judge, linear().X, 30.0 * is_far, own, other)
    assert (verdict.is_rival, verdict.harmless) == wanted
    np.testing.assert_array_equal(verdict.minority, is_far & wanted[0])


RANGE, OFFSET = np.linspace(4, 40, 8), np.linspace(19, 21, 8)
MIXED = np.r_[3.5, 4, OFFSET[2:] + 20]
ONE_FAR = np.r_[np.linspace(3.5, 6, 7), 40]


@pytest.mark.parametrize(
    ("misses", "responses", "others", "wanted"),
    [
        (RANGE, RANGE, 1.8, (True, True)),
        (RANGE, RANGE, 6, (True, False)),
        (OFFSET, OFFSET, 1.8, (False, False)),
        (MIXED, MIXED, 1.8, (False, False)),
        (RANGE, OFFSET + 30, 1.8, (False, False)),
        (ONE_FAR, ONE_FAR, 1.8, (True, True)),
        (RANGE, RANGE * (-1) ** np.arange(8), 1.8, (True, False)),
    ],
    ids=[
        "a range of values",
        "at a high price",
        "one offset",
        "and near misses",
        "one level",
        "one row is no group",
        "at both ends",
    ],
)
def test_a_rival_that_costs_something_must_show_a_valid_end(misses, responses, others, wanted):
    errors = np.random.default_rng(0).normal(size=80)

    def judge(X, y, own, other):
        problem = task_of(X, y).problem._replace(y=y)
        return rivals.judge(problem, rivals.Errors(own, own), jnp.float32(1), other, fewest=2)

    own, other = np.r_[misses, errors[8:]], np.r_[np.ones(8), others * errors[8:]]
    verdict = run(judge, linear().X, np.r_[responses, errors[8:]], own, other)
    assert verdict.is_rival and (verdict.plausible, verdict.valid) == wanted


def test_a_gain_that_chance_would_give_makes_no_rival():
    """The other fit moves every prediction as far as it moves those of the two rejected rows."""
    errors = np.sort(np.abs(np.random.default_rng(0).normal(size=80)))
    own, other = np.r_[3.2, 3.2, errors[2:]], np.r_[1.5, 1.5, errors[:1:-1]]

    def judge(X, y, own, other):
        return rivals.judge(
            task_of(X, y).problem, rivals.Errors(own, own), jnp.float32(1), other, fewest=2
        )

    verdict = run(judge, linear().X, np.full(80, 30.0), own, other)
    assert verdict.minority.sum() == 2 and not verdict.is_rival
