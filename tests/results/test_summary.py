"""Column names, `summary()` and the repr of a Fit."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmm
from jaxmm import Status

NAMES = ["$a_1$", "_b", "<i>c</i>", "two\nlines\x1b", *(f"band {j}" for j in range(4, 16))]
rng = np.random.default_rng(0)
X = rng.normal(size=(60, 16))
y = 1 + X[:, :4] @ [3, -2, 2, 4] + 0.3 * rng.normal(size=60) + 30 * (np.arange(60) < 3)


@pytest.fixture(scope="module")
def fit():
    return jax.device_get(jaxmm.mm_lasso(pd.DataFrame(X, columns=NAMES), y))


def terms(summary):
    """The table's rows, by name."""
    header, *rows = summary.split("\n\n")[1].splitlines()
    width = header.index("estimate") + len("estimate") - 13
    rows = [row for row in rows if len(row) == len(header) and row[-1].isdigit()]
    return {row[:width].rstrip(): [float(x) for x in row[width:].split()] for row in rows}


def test_summary_reports_the_fit(fit):
    summary = fit.summary()
    assert summary.startswith("mm_lasso: 60 rows, 16 columns\n")
    assert f"lambda = {fit.lam:.4g} (cross-validated" in summary
    assert f"scale = {fit.scale:.4g}" in summary
    assert "Flagged rows (from 0): 0, 1, 2" in summary
    assert "SUCCESS" in summary and summary.endswith(Status.SUCCESS.message)
    estimates = [row[0] for row in terms(summary).values()]
    np.testing.assert_allclose(estimates, [fit.intercept, *fit.coef[fit.coef != 0]], rtol=1e-4)


def test_names_are_plain_text_on_one_line(fit):
    names = list(terms(fit.summary()))
    assert names[:5] == ["(intercept)", "$a_1$", "_b", "<i>c</i>", "two lines"]
    assert fit.feature_names == tuple(NAMES)


def test_a_prompt_shows_the_summary_as_it_prints(fit):
    assert isinstance(fit.summary(), str) and repr(fit.summary()) == str(fit.summary())


def test_new_names_compile_nothing(fit):
    names = [str(1000 + j) for j in range(16)]
    with jax.no_tracing():
        from_polars = jaxmm.mm_lasso(pl.DataFrame(X, schema=names), y)
        unnamed = jaxmm.mm_lasso(X, y)
    assert list(terms(from_polars.summary()))[1:3] == ["1000", "1001"]
    assert list(terms(unnamed.summary()))[1:3] == ["x0", "x1"]
    np.testing.assert_array_equal(from_polars.coef, fit.coef)


def test_predict_refuses_reordered_columns(fit):
    frame = pd.DataFrame(X, columns=NAMES)
    np.testing.assert_allclose(fit.predict(frame), y - fit.residuals, atol=1e-4)
    with pytest.raises(ValueError, match="Column 0 of X is 'band 15'"):
        fit.predict(frame[NAMES[::-1]])


def test_repr_takes_a_few_short_lines(fit):
    lines = repr(fit).splitlines()
    assert len(lines) <= 5 and max(map(len, lines)) < 80
    assert f"selected columns: {np.count_nonzero(fit.coef)}" in repr(fit)


def test_intervals_are_those_of_confidence_intervals(fit):
    errors = np.where(fit.coef != 0, 0.1, 0)
    fit = dataclasses.replace(fit, standard_errors=errors, intercept_error=np.float32(0.5))
    intercept, *rows = terms(fit.summary()).values()
    assert intercept[1] == 0.5
    expected = np.asarray(fit.confidence_intervals())[fit.coef != 0]
    np.testing.assert_allclose(np.array(rows)[:, 2:], expected, rtol=1e-4)
    assert "take the selected columns as given" in fit.summary()


def test_no_intervals_without_standard_errors(fit):
    assert "std. error" not in fit.summary()
    with pytest.raises(ValueError, match="no standard errors"):
        fit.confidence_intervals()


def test_how_lambda_came_about(fit):
    def headline(lam, path=fit.path):
        return repr(dataclasses.replace(fit, lam=np.float32(lam), path=path)).splitlines()[1]

    single = fit.path._replace(cv_loss=None, cv_se=None)
    assert "(cross-validated)," in headline(fit.path.lams[3])
    assert "the smallest tried" in headline(fit.path.lams.min())
    assert "lambda = 2, scale" in headline(2, single)
    assert "no penalty" in headline(0, single)


def test_long_lists_are_cut_to_the_largest_terms(fit):
    many = dataclasses.replace(
        fit, coef=np.arange(1.0, 101), column_scales=np.ones(100), feature_names=None,
        outliers=np.ones(60, bool),
    )  # fmt: skip
    assert list(terms(many.summary()))[1:] == [f"x{j}" for j in range(60, 100)]
    assert "and 60 smaller terms" in many.summary()
    assert "39 and 20 more" in " ".join(many.summary().split())


def test_an_empty_model(fit):
    empty = dataclasses.replace(fit, coef=np.zeros(16), outliers=np.zeros(60, bool))
    assert list(terms(empty.summary())) == ["(intercept)"]
    assert "Flagged rows (from 0): none" in empty.summary()


@pytest.mark.parametrize("status", Status)
def test_every_status_is_explained(fit, status):
    summary = dataclasses.replace(fit, status=np.int32(status)).summary()
    assert status.name in summary and status.message in " ".join(summary.split())
    assert ("(intercept)" in summary) != status.is_fault


def test_a_batch_counts_its_statuses(fit):
    failed = dataclasses.replace(fit, status=np.int32(Status.NONFINITE_DATA))
    batch = jax.tree.map(lambda *x: np.stack(x), fit, failed, fit)
    assert "batch of shape (3,)" in repr(batch)
    assert "2 SUCCESS, 1 NONFINITE_DATA" in batch.summary()
    assert batch[2].summary() == fit.summary()


def test_a_fit_without_estimates_still_prints(fit):
    shown = []
    jax.eval_shape(lambda fit: shown.append(repr(fit)), fit)
    for change in (np.shape, str, lambda x: x + 0.5, lambda x: x + 99):
        shown.append(repr(jax.tree.map(change, fit)))
    assert all(text.startswith("Fit(mm_lasso, scale=") for text in shown)
    with pytest.raises(ValueError, match="traced"):
        jax.eval_shape(lambda fit: fit.summary(), fit)
