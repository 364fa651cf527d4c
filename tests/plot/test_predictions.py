"""`plot.predicted`, `plot.residuals` and `plot.coefficients`."""

import io
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxmm
from jaxmm import Pretreatment, plot
from jaxmm._assessment.figures import _gradient
from jaxmm._spectra.channels import Channels
from tests.plot.test_plot import labelled
from tests.samples import linear, scans

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAMES = [r"$\nonsense{$", "_b", "<b>", *(f"S{i}" for i in range(3, 80))]
X, y, _ = linear()
y[:3] += [6, -6, 9999]
X, y = pd.DataFrame(X, NAMES, 900 + 10 * np.arange(8)), pd.Series(y, NAMES)
X_test, y_test, _ = linear((20, 8), seed=1)


@pytest.fixture(scope="module")
def fit():
    return jaxmm.mm_lasso(X, y)


@pytest.fixture
def ax():
    """Axes that must also render once the test is over."""
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_predicted_shows_held_out_predictions(fit, ax):
    plot.predicted(fit, X, y, X_test, y_test, ax=ax)
    expected = np.c_[y, y - np.asarray(fit.held_out_residuals)]
    np.testing.assert_allclose(labelled(ax, "cross-validation").get_offsets(), expected[3:])
    np.testing.assert_allclose(labelled(ax, "flagged").get_offsets(), expected[:2])
    np.testing.assert_allclose(
        labelled(ax, "test").get_offsets(), np.c_[y_test, fit.predict(X_test)]
    )
    assert ax.get_xlim() == ax.get_ylim() and ax.get_xlim()[1] < 30
    ((x, predicted),) = labelled(ax, "off the scale").get_offsets()
    assert expected[3:].max() < x < ax.get_xlim()[1] and predicted == pytest.approx(expected[2, 1])


def test_residuals_are_reference_less_predicted(fit, ax):
    plot.residuals(fit, X, y, ax=ax)
    errors = np.asarray(fit.held_out_residuals, float)
    points = labelled(ax, "cross-validation").get_offsets()
    np.testing.assert_allclose(points, np.c_[y - errors, errors][3:])
    assert ax.get_ylim()[0] == -ax.get_ylim()[1]


def test_fitted_values_are_not_called_cross_validated(fit, ax):
    plot.predicted(replace(fit, held_out_residuals=None), X, y, ax=ax)
    np.testing.assert_allclose(labelled(ax, "calibration").get_offsets()[:, 1], fit.predict(X)[3:])


@pytest.mark.parametrize("draw", [plot.predicted, plot.residuals])
def test_the_flagged_samples_carry_their_names_as_plain_text(fit, ax, draw):
    assert draw(fit, X, y, ax=ax) is ax
    assert sorted(text.get_text() for text in ax.texts) == sorted(NAMES[:3])
    assert not any(text.get_parse_math() for text in ax.texts)


def test_the_outlier_map_names_its_rows_too(fit, ax):
    assert set(NAMES[:3]) <= {text.get_text() for text in plot.outlier_map(fit, X, ax=ax).texts}


def test_the_names_of_a_cluster_do_not_overlap(fit, ax):
    names = [f"a rather long name of a sample, number {i}" for i in range(8)]
    cluster = pd.DataFrame(np.zeros((8, 8)), names, X.columns), pd.Series(8.0, names)
    plot.predicted(fit, X, y, *cluster, ax=ax)
    FigureCanvasAgg(ax.figure).draw()
    assert len({text.get_text() for text in ax.texts}) == 11
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_coefficients_are_signed_and_at_their_wavelengths(fit, ax):
    plot.coefficients(fit, ax=ax)
    coef = np.asarray(fit.coef)
    expected = [X.columns[coef != 0], coef[coef != 0]]
    np.testing.assert_array_equal(labelled(ax, "coefficient").get_data(), expected)
    assert [text.get_text() for text in ax.texts][:3] == ["900", "910", "920"]


def test_a_calibrations_coefficients_are_the_slopes_of_its_prediction(ax):
    spectra, amounts = scans()
    model = jaxmm.calibrate(spectra, amounts)
    assert any(member.pretreatment.snv for member in model.members)
    centre, steps = spectra[~np.asarray(model.outliers)].mean(axis=0), 1e-6 * np.eye(120)
    slopes = (model.predict(centre + steps) - model.predict(centre - steps)) / 2e-6
    found = labelled(plot.coefficients(model, spectra, ax=ax), "coefficient").get_ydata()
    np.testing.assert_allclose(found, slopes, atol=1e-5 * np.abs(slopes).max())
    ax.clear()
    without_X = labelled(plot.coefficients(model, ax=ax), "coefficient").get_ydata()
    assert np.corrcoef(without_X, slopes)[0, 1] > 0.99
    all_snv = replace(model, pretreatments=(Pretreatment(snv=True),) * len(model.pretreatments))
    with pytest.raises(ValueError, match="Pass the spectra"):
        plot.coefficients(all_snv)


@pytest.mark.parametrize("p", [7, 30])
@pytest.mark.parametrize(
    "step",
    [
        Pretreatment(),
        Pretreatment(window=7),
        Pretreatment(snv=True, snv_last=True),
        Pretreatment(snv=True, derivative=1),
        Pretreatment(snv=True, derivative=2, window=5, degree=3, snv_last=True),
    ],
    ids=str,
)
def test_the_gradient_of_every_kind_of_pretreatment(step, p):
    x, coef = np.random.default_rng(0).normal(size=(2, p))
    steps, channels = 1e-6 * np.eye(p), Channels.as_given((p,), float)
    slopes = (step.apply(x + steps) - step.apply(x - steps)) @ coef / 2e-6
    np.testing.assert_allclose(
        _gradient(channels, step.for_channels(p), x, coef), slopes, atol=1e-7
    )
