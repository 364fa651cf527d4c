"""Diagnostic plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxmm._inputs import extras as _extras

_extras.require("matplotlib", "matplotlib", needed_by=__name__)

from jaxmm.plot._cells import flagged_cells
from jaxmm.plot._coefficients import coefficients
from jaxmm.plot._outlier_map import outlier_map
from jaxmm.plot._paths import coef_path, cv_curve
from jaxmm.plot._predictions import predicted, residuals
from jaxmm.plot._spectra import spectra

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
