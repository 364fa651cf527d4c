"""A DataArray's coordinates are held to the same rules as a frame's labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxmm
from jaxmm.sklearn._cleaner import CellCleaner
from jaxmm.sklearn._regressors import MMLasso
from jaxmm.sklearn._scorer import tau_error, tau_scorer
from tests.samples import estimator, linear
from tests.support import assert_identical, mean_products, screen

pytestmark = pytest.mark.filterwarnings("error:The labels of", "ignore::jaxmm.FitWarning")

X, y, _ = linear(outliers=8)
IDS, WAVELENGTHS = [f"vial {i}" for i in range(80)], list(range(1100, 1116, 2))
NAMES, COMPOUNDS = tuple(map(str, WAVELENGTHS)), ["fat", "water", "salt"]
SPECTRA = xr.DataArray(X, {"sample": IDS, "nm": WAVELENGTHS})
Y = xr.DataArray(y, {"sample": IDS})
ONES, GROUPS = xr.ones_like(SPECTRA.nm), Y.copy(data=np.arange(80) // 8)
LAMS = xr.DataArray([1.0, 2.0, 3.0], {"compound": COMPOUNDS})
STACK, RESPONSES = LAMS * SPECTRA, LAMS * Y  # the compounds come first
FLIPPED, SQUARE = SPECTRA[:, ::-1], SPECTRA[:8]

mm_lasso = estimator("mm_lasso")


def bare(x, *dims):
    """Without the coordinates of `dims`, or of any dimension."""
    return x.drop_vars(dims or x.dims)


def many(X=SPECTRA, y=RESPONSES, **keywords):
    return jaxmm.fit_many(screen, X, y, **keywords)


@pytest.fixture(scope="module")
def model():
    return MMLasso().fit(SPECTRA, Y)


@pytest.fixture(scope="module")
def cleaner():
    return CellCleaner().fit(SPECTRA)


def test_labels_that_agree_change_nothing_and_are_kept(model, cleaner):
    fit = mm_lasso(SPECTRA, Y, groups=GROUPS.astype(str), mask=Y.notnull())
    assert_identical(fit.coef, mm_lasso(X, y, groups=GROUPS.values).coef)
    for fitted in (fit, model.fit_, cleaner.cleaned_, jaxmm.clean_cells(SPECTRA)):
        assert fitted.feature_names == NAMES
    for form in (SPECTRA, SPECTRA.to_pandas(), list(SPECTRA), bare(SPECTRA), STACK[:1]):
        np.testing.assert_allclose(fit.predict(form).squeeze(), fit.predict(X))
    assert fit.predict(SPECTRA[3]) == fit.predict(X[3])
    assert model.score(SPECTRA, Y) == model.score(X, y)


def test_a_dimension_without_a_coordinate_goes_by_position(model):
    fit = mm_lasso(bare(SPECTRA), Y)
    assert fit.feature_names is None
    assert_identical(fit.coef, mm_lasso(X, y).coef)
    # xarray calls both the rows of X and the axis of `init` dim_0.
    with pytest.raises(ValueError, match="init's coef must be 8 finite numbers"):
        mm_lasso(xr.DataArray(X), xr.DataArray(y), init=(0, xr.DataArray(np.ones(7))))


def axes():
    return Figure().subplots()


NEW_ROWS = {
    "predict": lambda model, _, X: model.fit_.predict(X),
    "intervals": lambda model, _, X: model.fit_.prediction_intervals(X),
    "outside": lambda model, _, X: model.fit_.outside(X),
    "regressor": lambda model, _, X: model.predict(X),
    "regressor's outside": lambda model, _, X: model.outside(X),
    "apply": lambda _, cleaner, X: cleaner.cleaned_.apply(X),
    "transform": lambda _, cleaner, X: cleaner.transform(X),
}
PLOTS = {
    "spectra": lambda model, _, X: jaxmm.plot.spectra(model.fit_, X, ax=axes()),
    "outliers": lambda model, _, X: jaxmm.plot.outlier_map(model.fit_, X, ax=axes()),
    "cells": lambda _, cleaner, X: jaxmm.plot.flagged_cells(cleaner.cleaned_, X, ax=axes()),
}


@pytest.mark.parametrize("case", NEW_ROWS | PLOTS)
def test_a_reversed_wavelength_axis_is_refused(model, cleaner, case):
    call = (NEW_ROWS | PLOTS)[case]
    call(model, cleaner, SPECTRA)
    with pytest.raises(ValueError, match="Column 0 of X is '1114', but '1100' was fitted"):
        call(model, cleaner, FLIPPED)


@pytest.mark.parametrize("case", NEW_ROWS)
@pytest.mark.parametrize("square", [SQUARE, bare(SQUARE, "sample")], ids=["labelled", "bare rows"])
def test_transposed_new_rows_are_refused(model, cleaner, case, square):
    NEW_ROWS[case](model, cleaner, square)
    with pytest.raises(ValueError, match=r"match the dimension 'nm' of X.*X\.transpose\(\)"):
        NEW_ROWS[case](model, cleaner, square.T)


COLUMNS = {
    "one row": lambda fit: fit.predict(FLIPPED[0]),
    "rows": lambda fit: fit.predict([SPECTRA[0], FLIPPED[1]]),
    "stack": lambda fit: fit.predict(STACK[..., ::-1]),
    "wavelengths": lambda fit: jaxmm.plot.spectra(fit, X, wavelengths=FLIPPED.nm, ax=axes()),
    "weights": lambda _: mm_lasso(SPECTRA, y, penalty_weights=ONES[::-1]),
    "frame": lambda _: mm_lasso(SPECTRA.to_pandas(), y, init=(0, ONES[::-1])),
    "bands": lambda _: jaxmm.mm_group_lasso(SPECTRA, y, column_groups=ONES[::-1]),
    "regressor": lambda _: MMLasso(penalty_weights=ONES[::-1]).fit(SPECTRA, y),
    "many": lambda _: many(STACK, penalty_weights=ONES[::-1]),
    "list": lambda _: many([SPECTRA, SPECTRA, FLIPPED]),
    "each": lambda _: many(each={"penalty_weights": LAMS * ONES[::-1]}),
    "responses": lambda _: tau_error(SPECTRA, FLIPPED),
}


@pytest.mark.parametrize("case", COLUMNS)
def test_columns_in_another_order_are_refused(model, case):
    with pytest.raises(ValueError, match=r"Column 0 .*'1114'"):
        COLUMNS[case](model.fit_)


ROWS = {
    **{
        name: lambda _, name=name: mm_lasso(SPECTRA, **{"y": y} | {name: GROUPS[::-1]})
        for name in ("y", "mask", "sample_weight", "noise", "folds", "groups")
    },
    "bare X": lambda _: mm_lasso(bare(SPECTRA), Y, groups=GROUPS[::-1]),
    "repeats": lambda _: mm_lasso(SPECTRA, y, folds=LAMS * GROUPS[::-1], repeats=3),
    "intervals": lambda model: model.fit_.prediction_intervals(STACK, noise=RESPONSES[:, ::-1]),
    "cells": lambda _: jaxmm.clean_cells(SPECTRA, mask=Y.notnull()[::-1]),
    "regressor": lambda _: MMLasso().fit(SPECTRA, y, GROUPS[::-1]),
    "score": lambda model: model.score(SPECTRA, Y[::-1]),
    "scorer": lambda model: tau_scorer(model, SPECTRA, Y[::-1]),
    "stability": lambda _: jaxmm.stability_selection(screen, SPECTRA, Y, groups=GROUPS[::-1]),
    "responses by row": lambda _: many(y=RESPONSES[:, ::-1]),
    "responses by column": lambda _: many(y=RESPONSES.T[::-1]),
    "stacks": lambda _: many(STACK, RESPONSES[:, ::-1]),
    "stack and list": lambda _: many(STACK, [Y, Y, Y[::-1]]),
}


@pytest.mark.parametrize("case", ROWS)
def test_rows_in_another_order_are_refused(model, case):
    with pytest.raises(ValueError, match=r"row labels .* at row 0 \(vial 0 and vial 79\)"):
        ROWS[case](model)


@pytest.mark.parametrize(
    ("X", "y"), [(SPECTRA, Y), (SPECTRA.to_pandas(), Y), (SPECTRA, Y.to_pandas())]
)
def test_the_advice_aligns_the_rows(X, y):
    with pytest.raises(ValueError, match="Align them with") as error:
        mm_lasso(X, y[::-1])
    advice = str(error.value).partition("Align them with ")[2].partition(", or pass")[0]
    np.testing.assert_array_equal(eval(advice, {"X": X, "y": y[::-1]}), y)


TRANSPOSED = {
    "square": lambda: mm_lasso(SQUARE.T, Y[:8]),
    "by name alone": lambda: mm_lasso(bare(SQUARE).T, bare(Y[:8])),
    "by labels alone": lambda: mm_lasso(bare(SQUARE, "nm").T, Y[:8].to_pandas()),
    "by the columns": lambda: mm_lasso(bare(SQUARE).T, y[:8], penalty_weights=bare(ONES)),
    "oblong": lambda: MMLasso().fit(SPECTRA.T, Y),
    "stack": lambda: many(STACK[:, :8].transpose("compound", "nm", "sample"), RESPONSES[:, :8]),
    "responses": lambda: many(bare(STACK[:, :3]), bare(RESPONSES[:, :3]).T),
}


@pytest.mark.parametrize("case", TRANSPOSED)
def test_transposed_training_data_is_refused(case):
    with pytest.raises(ValueError, match=r"match the dimension .*\.transpose\(\)"):
        TRANSPOSED[case]()


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (STACK, RESPONSES),
        (STACK, RESPONSES.expand_dims("one", -1)),
        (STACK, Y),
        (SPECTRA, RESPONSES),
        (SPECTRA, RESPONSES.T),
        (list(STACK), list(RESPONSES)),
    ],
)
def test_fit_many_takes_labels_that_agree(X, y):
    fits = many(X, y, mask=RESPONSES.notnull(), each={"lam": 0 * LAMS})
    assert fits.feature_names == NAMES
    Xs = np.broadcast_to(X, STACK.shape)
    expected = mean_products(Xs, [Y.values] * 3 if y is Y else RESPONSES.values)
    np.testing.assert_allclose(fits.coef, expected, atol=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"X": STACK, "y": RESPONSES[::-1]},
        {"X": STACK, "y": Y, "each": {"lam": LAMS[::-1]}},
        {"y": RESPONSES.T, "mask": RESPONSES.notnull()[::-1]},
        {"each": {"lam": pd.Series(1.0, COMPOUNDS[::-1])}},
        {"mask": [Y.notnull().rename(name) for name in COMPOUNDS[::-1]]},
    ],
)
def test_data_sets_in_another_order_are_refused(change):
    with pytest.raises(ValueError, match=r"Data set 0 is 'salt' in .* but 'fat'"):
        many(**change)


DATASET = xr.Dataset({"absorbance": SPECTRA, "fat": Y})
DATASET_CALLS = {
    "X": lambda _: mm_lasso(DATASET, Y),
    "y": lambda _: mm_lasso(SPECTRA, DATASET),
    "groups": lambda _: mm_lasso(SPECTRA, Y, groups=DATASET),
    "predict": lambda model: model.fit_.predict(DATASET),
    "regressor": lambda _: MMLasso().fit(DATASET, Y),
    "regressor's predict": lambda model: model.predict(DATASET),
    "cells": lambda _: jaxmm.clean_cells(DATASET),
    "many": lambda _: many(y=DATASET),
    "list": lambda _: many([DATASET] * 3),
    "plot": lambda model: jaxmm.plot.spectra(model.fit_, DATASET),
}


@pytest.mark.parametrize("case", DATASET_CALLS)
def test_a_dataset_is_asked_for_a_variable(model, case):
    with pytest.raises(ValueError, match="is an xarray Dataset"):
        DATASET_CALLS[case](model)


def test_one_predictor_gets_advice_that_a_data_array_can_follow():
    with pytest.raises(ValueError, match=r"pass X\.to_numpy\(\)\.reshape\(-1, 1\)"):
        mm_lasso(SPECTRA[:, 0], Y)
