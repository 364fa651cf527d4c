"""Diagnostic plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxmm._host import messages as _extras

_extras.require_package("matplotlib", "matplotlib", needed_by=__name__)

from jaxmm.plot._columns import coefficients, flagged_cells, spectra
from jaxmm.plot._paths import coef_path, cv_curve
from jaxmm.plot._samples import outlier_map, predicted, residuals

__all__ = [
    "coef_path",
    "coefficients",
    "cv_curve",
    "flagged_cells",
    "outlier_map",
    "predicted",
    "residuals",
    "spectra",
]
