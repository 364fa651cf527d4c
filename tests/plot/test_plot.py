"""What the plots draw. Variants of one fit are made with `replace`, which compiles nothing."""

import io
from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxmm
from jaxmm import plot
from jaxmm.plot._samples import distance_cutoff, robust_distances

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AWKWARD = {0: r"$\nonsense{$", 5: "_private", 10: "<b>a_1</b>"}
rng = np.random.default_rng(0)
X = rng.normal(size=(60, 16))
X[59, [0, 5, 10]] = 8  # a good leverage point
y = X[:, [0, 5, 10]] @ [8, -4, 2] + 0.3 * rng.normal(size=60) + 6 * (np.arange(60) < 3)

PLOTS = {
    "cv_curve": lambda fit, **keywords: plot.cv_curve(fit, **keywords),
    "coef_path": lambda fit, **keywords: plot.coef_path(fit, **keywords),
    "outlier_map": lambda fit, **keywords: plot.outlier_map(fit, X, **keywords),
    "spectra": lambda fit, **keywords: plot.spectra(fit, X, **keywords),
}
every_plot = pytest.mark.parametrize("draw", PLOTS.values(), ids=PLOTS)


@pytest.fixture(scope="module")
def fit():
    return jax.device_get(jaxmm.mm_lasso(X, y))


@pytest.fixture
def ax():
    """Axes that must also render once the test is over."""
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def labelled(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


@every_plot
def test_draws_on_the_given_axes_or_on_new_ones(fit, ax, draw):
    plt.switch_backend("agg")
    assert draw(fit, ax=ax) is ax and ax.has_data() and not plt.get_fignums()
    new = draw(fit)
    assert new.has_data() and plt.get_fignums() == [new.figure.number]
    plt.close(new.figure)


def test_cv_curve(fit, ax):
    plot.cv_curve(fit, ax=ax)
    path = fit.path
    np.testing.assert_array_equal(
        labelled(ax, "loss").get_data(), [path.lams[::-1], path.cv_loss[::-1]]
    )
    band = labelled(ax, "± 1 standard error").get_paths()[0].vertices
    at_first = band[band[:, 0] == path.lams[0], 1]
    assert np.ptp(at_first) == pytest.approx(2 * path.cv_se[0], rel=1e-4)
    assert labelled(ax, "chosen λ").get_xdata()[0] == fit.lam
    assert ax.get_xscale() == "log"


def test_a_grid_in_any_order_and_with_zero(fit, ax):
    lams = np.random.default_rng(0).permutation(len(fit.path.lams)).astype(float)
    plot.cv_curve(replace(fit, path=fit.path._replace(lams=lams)), ax=ax)
    np.testing.assert_array_equal(
        labelled(ax, "loss").get_data(), [np.sort(lams), fit.path.cv_loss[np.argsort(lams)]]
    )
    assert ax.get_xlim()[0] <= 0


def test_coef_path_names_each_line_after_its_column(fit, ax):
    legend = plot.coef_path(fit, ax=ax).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:3] == ["x0", "x5", "x10"]
    for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
        j = int(text.get_text()[1:])
        (line,) = (line for line in ax.lines if line.get_color() == handle.get_color())
        expected = fit.path.coefs[::-1, j] * fit.column_scales[j]
        np.testing.assert_allclose(line.get_ydata(), expected)


@pytest.mark.parametrize("name", ["coef_path", "spectra"])
def test_names_stay_plain_text(fit, ax, name):
    names = tuple(AWKWARD.get(j, f"c{j}") for j in range(16))
    PLOTS[name](replace(fit, feature_names=names), ax=ax)
    shown = [text for text in ax.findobj(Text) if text.get_text() in AWKWARD.values()]
    assert {text.get_text() for text in shown} == set(AWKWARD.values())
    assert not any(text.get_parse_math() for text in shown)


def test_outlier_map_tells_outliers_from_leverage(fit, ax):
    plot.outlier_map(fit, X, cutoff=2.5, ax=ax)
    flagged, ordinary = (labelled(ax, label).get_offsets() for label in ("flagged", "ordinary"))
    np.testing.assert_allclose(flagged[:, 1], (fit.residuals / fit.scale)[fit.outliers], rtol=1e-6)
    upper, lower, far = ax.lines
    assert (upper.get_ydata()[0], lower.get_ydata()[0]) == (2.5, -2.5)
    assert ordinary[-1, 0] > 2 * far.get_xdata()[0] > 2 * np.ma.median(ordinary[:, 0])
    assert "59" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("draw", [plot.outlier_map, plot.spectra])
def test_masked_rows_are_left_out(fit, ax, draw):
    mask = np.arange(60) != 10
    fit = replace(fit, mask=mask, outliers=fit.outliers & mask)
    dirty = np.where(mask[:, None], X, np.nan)
    drawn = labelled(draw(fit, dirty, ax=ax), "ordinary")
    items = drawn.get_offsets() if draw is plot.outlier_map else drawn.get_segments()
    assert len(items) == 59 - fit.outliers.sum()


@pytest.mark.parametrize("draw", [plot.outlier_map, plot.spectra])
def test_a_sentinel_does_not_flatten_the_rest(fit, ax, draw):
    dirty, residuals = X.copy(), fit.residuals.copy()
    dirty[0, 0], residuals[0] = -1e30, 4e30
    draw(replace(fit, residuals=residuals), dirty, ax=ax)
    ax.autoscale_view()
    (_, low), (_, high) = (ax.transData - ax.transAxes).transform([(1, -3), (1, 3)])
    assert 0 < low < high - 0.1 < 1


def test_spectra_marks_the_selected_wavelengths(fit, ax):
    wavelengths = 2000 - 2.5 * np.arange(16)
    plot.spectra(fit, X, wavelengths=wavelengths, ax=ax)
    marks = [segment[0, 0] for segment in labelled(ax, "selected").get_segments()]
    assert sorted(marks) == sorted(wavelengths[fit.coef != 0])
    np.testing.assert_array_equal(
        labelled(ax, "flagged").get_segments()[0].T, [wavelengths[::-1], X[0, ::-1]]
    )
    assert [text.get_text() for text in ax.texts][:3] == ["2000", "1987.5", "1975"]
    assert ax.get_ylim()[0] < X.min() < X.max() < ax.get_ylim()[1] < 2 * X.max()


def test_numeric_column_names_are_wavelengths(fit, ax):
    plot.spectra(fit, pd.DataFrame(X, columns=900.0 + 2 * np.arange(16)), ax=ax)
    assert ax.get_xlim() == (900, 930)


@every_plot
def test_an_empty_model(fit, ax, draw):
    path = fit.path._replace(coefs=0 * fit.path.coefs)
    assert draw(replace(fit, coef=0 * fit.coef, path=path), ax=ax).has_data()


@every_plot
def test_what_is_no_single_fit_is_refused(fit, draw):
    with pytest.raises(TypeError, match="fit_"):
        draw(X)
    with pytest.raises(ValueError, match=r"batch of shape \(2,\)"):
        draw(jax.tree.map(lambda x: np.stack([x, x]), fit))
    with pytest.raises(ValueError, match="NaN or infinity"):
        draw(replace(fit, status=np.int32(jaxmm.Status.NONFINITE_DATA)))
    with pytest.raises(ValueError, match="traced"):
        jax.eval_shape(draw, fit)


def test_bad_input(fit):
    single = replace(fit, path=fit.path._replace(cv_loss=None, cv_se=None))
    named = replace(fit, feature_names=tuple("abcdefghijklmnop"))
    for call, message in [
        (lambda: plot.cv_curve(single), "single lambda"),
        (lambda: plot.coef_path(single), "single lambda"),
        (lambda: plot.outlier_map(fit, X[:50]), r"\(60, 16\), not \(50, 16\)"),
        (lambda: plot.outlier_map(fit, X * np.nan), "NaN at row 0"),
        (lambda: plot.outlier_map(fit, X, cutoff=0), "cutoff"),
        (lambda: plot.outlier_map(replace(fit, scale=np.float32(0)), X), "exact"),
        (lambda: plot.outlier_map(named, pd.DataFrame(X)), "Column 0"),
        (lambda: plot.spectra(fit, X, wavelengths=[1, 2]), "16 finite numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not plt.get_fignums()


@pytest.mark.parametrize("shape", [(200, 1), (200, 5), (40, 10), (30, 200)])
def test_few_clean_rows_pass_the_leverage_cutoff(shape):
    rng = np.random.default_rng(0)
    samples = (robust_distances(rng.normal(size=shape)) for _ in range(50))
    assert 0.005 < np.mean([d > distance_cutoff(d) for d in samples]) < 0.07


def test_a_cluster_off_a_collinear_band_is_not_masked():
    rng = np.random.default_rng(0)
    band = rng.normal(size=(100, 1)) + 0.02 * rng.normal(size=(100, 4))
    band[:20] = [0.5, -0.5, 0.5, -0.5] + 0.02 * rng.normal(size=(20, 4))  # ordinary in each column
    distances = robust_distances(band)
    far = distances > distance_cutoff(distances)
    assert far[:20].all() and far[20:].mean() < 0.05


def test_distances_with_dummies_copies_and_constants():
    column = np.append(np.random.default_rng(0).normal(size=49), 1e300)
    design = np.column_stack([column, column, np.ones(50), np.arange(50) < 10])
    distances = robust_distances(design)
    assert np.isfinite(distances).all() and distances.argmax() == 49
