"""A report as HTML. The template escapes every value, and each plot is an image of its own."""

import base64
import dataclasses
import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmm._assessment.assessed import name_of
from jaxmm._assessment.figures import Subject
from jaxmm._calibration.model import Calibration
from jaxmm._calibration.summary import main_bands, screening
from jaxmm._records.status import Status
from jaxmm._results import summary
from jaxmm.plot._columns import draw_coefficients
from jaxmm.plot._samples import draw_predicted, draw_residuals

# Text stays text, so the browser finds a font for any script. The salt makes the bytes repeat.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxmm", "font.size": 9}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_MOST_TERMS = 12


def render(
    subject: Subject, figures: pd.DataFrame, samples: pd.DataFrame, title: str | None, whole: bool
) -> str:
    """A `whole` document, or the part that a notebook embeds."""
    result = subject.result
    if title is None:
        title = f"Calibration of {subject.response}" if subject.response else "Calibration report"
    notable = samples[(samples["outlier"] | samples["outside"].fillna(False)).to_numpy(bool)]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_shown,
    )
    return environment.get_template("page.html").render(
        whole=whole,
        title=title,
        subject=subject,
        result=result,
        figures=figures.to_dict("index"),
        notable=list(zip(map(name_of, notable.index), notable.to_dict("records"), strict=True)),
        n_masked=int(np.sum(subject.own.counts == 0)),
        status=Status(int(result.status)),
        doubts=list(summary.doubted(result)),
        plots=_plots(subject),
        precision=str(result.residuals.dtype),
        **_model(subject),
    )


def _shown(value: Any) -> Any:
    """Numbers get four digits, and text loses the characters that a page cannot hold."""
    if isinstance(value, float | np.floating):
        return _number(float(value))
    return summary.one_line(value) if type(value) is str else value


def _number(x: float) -> str:
    if math.isnan(x):
        return Markup("&ndash;")
    text = f"{x:.0f}" if 999.5 <= abs(x) < 1e7 else f"{x:#.4g}" if x else "0"
    return Markup(text.replace("-", "&minus;"))


def _model(subject: Subject) -> dict[str, Any]:
    result: Any = subject.result
    if isinstance(result, Calibration):
        named = dataclasses.replace(result, feature_names=subject.columns)
        return {
            "members": result.members,
            "bands": main_bands(named),
            "screening": screening(named),
        }
    labels = summary.column_labels(subject.columns, len(result.coef))
    selected = summary.selected_by_size(result)
    return {
        "members": None,
        "penalty": summary.penalty_line(result),
        "n_selected": len(selected),
        "terms": [(labels[j], result.coef[j]) for j in selected[:_MOST_TERMS]],
    }


def _plots(subject: Subject) -> dict[str, str]:
    own, test, result = subject.own, subject.test, subject.result
    good = own.X[own.good]
    return {
        "predicted": _image(lambda ax: draw_predicted(own, test, ax), (4, 3.8)),
        "residuals": _image(lambda ax: draw_residuals(own, test, ax), (4, 3.8)),
        "coefficients": _image(
            lambda ax: draw_coefficients(result, good, subject.columns, None, ax), (8, 2.5)
        ),
    }


def _image(draw: Callable[[Axes], Axes], inches: tuple[float, float]) -> str:
    """A data URL. The user's own style might be dark, or need LaTeX."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, file = Figure(inches, layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(file, format="svg", dpi=200, metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
