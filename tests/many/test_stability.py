import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmm
from tests.support import (
    BETA,
    N,
    assert_identical,
    assert_same_fit,
    draw,
    pick,
    record_chunks,
    screen,
)

X, y = (stack[0] for stack in draw(1))
select = functools.partial(jaxmm.stability_selection, screen, X, y, subsamples=10)


@pytest.fixture(scope="module")
def stability():
    frame = pd.DataFrame(X, columns=list("abcde"))
    return jaxmm.stability_selection(jaxmm.mm_lasso, frame, y, subsamples=20, fraction=0.7)


def test_cross_validation_keeps_the_true_columns(stability):
    frequencies = stability.frequencies
    np.testing.assert_array_equal(frequencies, (stability.fits.coef != 0).mean(axis=0))
    assert frequencies[BETA != 0].min() >= 0.95


def test_a_firm_penalty_keeps_only_the_true_columns():
    # On 100 rows, the gradient of a noise column has sd 6σ√100 / (c₁s)² = 2; λ is 4 of them.
    X, y = (stack[0] for stack in draw(1, 200))
    fixed = {"lam": 8.0, "scale": 1.0, "c1": 3.88, "init": (0, BETA)}
    frequencies = jaxmm.stability_selection(jaxmm.mm_lasso, X, y, **fixed).frequencies
    assert frequencies[BETA != 0].min() > 0.9
    assert frequencies[BETA == 0].max() < 0.1


def test_a_subsample_is_a_single_call_with_its_mask(stability):
    for i in (0, 19):
        single = jaxmm.mm_lasso(X, y, mask=stability.fits.mask[i])
        assert_same_fit(pick(stability.fits, i), single)


def test_it_prints_the_most_stable_columns_by_name(stability):
    title, first, *_ = repr(stability).splitlines()
    assert "mm_lasso over 20 subsamples" in title
    assert first.split() == [f"{stability.frequencies[0]:.2f}", "a"]


def test_halves_come_in_complementary_pairs():
    masks = select(subsamples=N).fits.mask
    assert (masks.sum(axis=1) == N // 2).all()
    assert (masks[::2] ^ masks[1::2]).all()
    assert len(np.unique(masks, axis=0)) == N
    assert select(subsamples=3, fraction=0.8).fits.mask.sum(axis=1).tolist() == [24] * 3


def test_the_key_decides_the_subsamples():
    assert_identical(select().fits, select().fits)
    assert (select(key=jax.random.key(1)).fits.mask != select().fits.mask).any()


def test_groups_stay_together():
    masks = select(groups=np.repeat(list("abcdefghij"), 3)).fits.mask.reshape(10, 10, 3)
    assert (masks == masks[..., :1]).all()
    assert (masks[..., 0].sum(axis=1) == 5).all()


def test_masked_rows_have_no_effect():
    mask = np.arange(N) % 3 > 0
    padded = jaxmm.stability_selection(screen, X, np.where(mask, y, np.nan), mask=mask)
    plain = jaxmm.stability_selection(screen, X[mask], y[mask])
    assert not padded.fits.mask[:, ~mask].any()
    np.testing.assert_array_equal(padded.fits.mask[:, mask], plain.fits.mask)
    np.testing.assert_allclose(padded.fits.coef, plain.fits.coef, atol=1e-5)


def test_a_band_counts_when_any_of_its_columns_is_selected():
    fits = pick(select().fits, slice(2))
    fits.coef[:] = [[1, 0, 0, 0, 0], [0, 0, -1, 0, 0]]
    stability = jaxmm.Stability(fits)
    assert stability.frequencies.tolist() == [0.5, 0, 0.5, 0, 0]
    assert stability.within(1).tolist() == [0.5, 1, 0.5, 0.5, 0]
    assert stability.within(10**12).tolist() == [1] * 5
    with pytest.raises(ValueError, match="distance must be"):
        stability.within(-1)


def test_subsamples_without_a_fit_do_not_count():
    def fails_with_row_0(X, y, mask):
        return screen(X, y.at[0].set(np.nan), mask=mask, lam=1.0)

    with pytest.warns(jaxmm.FitWarning, match="5 of 10"):
        stability = jaxmm.stability_selection(fails_with_row_0, X, y, subsamples=10)
    fitted = stability.fits.coef[~stability.fits.mask[:, 0]]
    np.testing.assert_array_equal(stability.frequencies, (fitted != 0).mean(axis=0))


@pytest.mark.filterwarnings("ignore::jaxmm.FitWarning")
def test_it_raises_if_no_subsample_has_a_fit():
    with pytest.raises(ValueError, match=r"(?s)No subsample could be fitted.*TOO_FEW_ROWS"):
        jaxmm.stability_selection(jaxmm.mm_lasso, X, y, subsamples=2, fraction=0.1)


def test_it_resumes_from_a_checkpoint(tmp_path, monkeypatch):
    first = select(checkpoint=tmp_path)
    chunks = record_chunks(monkeypatch)
    assert_identical(select(checkpoint=tmp_path).fits, first.fits)
    assert chunks == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subsamples": 1}, "subsamples must be"),
        ({"subsamples": 10.0}, "subsamples must be"),
        ({"fraction": 1}, "fraction must lie"),
        ({"fraction": 0.01}, "leaves none"),
        ({"groups": [1, 2]}, "groups must have one label per row"),
        ({"groups": [None, *range(N - 1)]}, "groups has no label at row 0"),
        ({"key": jax.random.split(jax.random.key(0))}, "key must be a single random key"),
        ({"y": np.append(y[1:], np.nan)}, "y holds NaN at row 29"),
        ({"y": np.stack([y, y])}, r"y must have shape \(n,\)"),
        ({"y": pd.Series(y), "groups": pd.Series(range(N))[::-1]}, "indexes"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        jaxmm.stability_selection(**{"estimator": screen, "X": X, "y": y} | change)
