"""The tables of a report."""

import dataclasses
import os
import pathlib
import textwrap
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from jaxmm._assessment.assessed import Assessed, assess, unwrap
from jaxmm._assessment.figures import (
    Figures,
    Subject,
    confirmation_by,
    figures_of_merit,
    hat_values,
)
from jaxmm._files.archive import replacing
from jaxmm._host.messages import printable, require_package
from jaxmm._inputs.arrays import column_name
from jaxmm._records.request import ArrayLike
from jaxmm._records.status import Status
from jaxmm._results.result import describe, software
from jaxmm._results.summary import doubted, first_few

if TYPE_CHECKING:
    import pandas as pd

_MOST_LISTED = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """How well a model predicts. A notebook displays it as the page that `to_html` writes.

    Attributes:
        figures: a pandas frame with the rows "calibration", "cross-validation" and "test". Its
            columns n, rmse, bias, slope, r2 and rpd are over all samples, and those that end in
            "_unflagged" leave the flagged ones out. A row without samples has n = 0 and NaN.
        samples: a pandas frame with one row per sample, under the index of X and then of X_test.
            Its columns are set ("calibration", "masked" or "test"), reference, prediction,
            held_out_residual, weight, leverage, outlier and outside.
    """

    figures: "pd.DataFrame"
    samples: "pd.DataFrame"
    _subject: Subject

    @overload
    def to_html(self, path: None = None, *, title: str | None = None) -> str: ...
    @overload
    def to_html(self, path: str | os.PathLike[str], *, title: str | None = None) -> None: ...
    def to_html(self, path: Any = None, *, title: str | None = None) -> str | None:
        """Write one page that needs no other file, or without a `path` return it as text.

        The write is atomic. The default `title` names the response, if y was a named Series.
        """
        page = self._render(title, whole=True)
        if path is None:
            return page
        with replacing(pathlib.Path(path)) as file:
            file.write(page.encode())
        return None

    def _repr_html_(self) -> str:
        return self._render(None, whole=False)

    def _render(self, title: str | None, whole: bool) -> str:
        for module in ("jinja2", "matplotlib"):
            require_package(module, module, needed_by="The page of a report")
        from jaxmm._reports import page

        return page.render(self._subject, self.figures, self.samples, title, whole)

    def __repr__(self) -> str:
        figures, verdict = self.figures[self.figures["n"] > 0], self._subject.verdict
        lines = [] if verdict is None else [textwrap.fill(verdict.text, 88), ""]
        for heading, suffix in (("All samples", ""), ("Unflagged samples", "_unflagged")):
            table = figures[[name + suffix for name in Figures._fields]]
            table = table.set_axis(Figures._fields, axis=1)
            lines += [heading, table.to_string(float_format="{:.4g}".format), ""]
        for kind, samples in (("samples", self._subject.own), ("test samples", self._subject.test)):
            if samples is not None:
                names = np.array(samples.names, object)[samples.outlier]
                lines.append(f"Flagged {kind}: {first_few(names, _MOST_LISTED)}")
        result = self._subject.result
        if status := Status(int(result.status)):
            lines.append(f"Status: {status.name}")
        doubts = [str(doubt.name) for doubt in doubted(result)]
        doubts += ["the test set"] * (verdict is not None and not verdict.confirms)
        return printable("\n".join([*lines, f"Doubts: {', '.join(doubts) or 'none'}"]))


def report(
    model: Any,
    X: ArrayLike,
    y: ArrayLike,
    X_test: ArrayLike | None = None,
    y_test: ArrayLike | None = None,
) -> Report:
    """The figures of merit of a model, and a table of its samples. Nothing is refitted.

    The figures are defined as in the R packages pls and mdatools. A test sample is flagged if it
    is missed by over three times the RMSECV of the unflagged calibration samples.

    Args:
        model: a `Fit`, a `Calibration`, a fitted regressor of `jaxmm.sklearn`, or a pipeline or a
            search that ends in one.
        X, y: the data that was fitted, in the same order. Their index names the samples.
        X_test, y_test: samples that had no part in the fit.

    Raises:
        ValueError: if X and y are not the data that was fitted, or on other bad input.
    """
    require_package("pandas", "pandas", needed_by="jaxmm.report")
    fitted = unwrap(model)
    own, test = assess(fitted, X, y, X_test, y_test)
    wrappers = [*fitted.steps, *[fitted.regressor] * (fitted.regressor is not None)]
    subject = Subject(
        result=fitted.result,
        own=own,
        test=test,
        verdict=None if test is None else confirmation_by(own, test),
        response=column_name(y),
        columns=fitted.column_names(X),
        steps=[(type(x).__name__, _parameters(x)) for x in wrappers],
        software=software(),
    )
    return Report(_figures(own, test), _samples(subject), subject)


def _parameters(step: Any) -> dict[str, str]:
    given = step.get_params(deep=False) if hasattr(step, "get_params") else {}
    return {name: describe(x) for name, x in given.items()}


def _figures(own: Assessed, test: Assessed | None) -> "pd.DataFrame":
    import pandas as pd

    def row(samples: Assessed | None, errors: np.ndarray | None) -> tuple:
        if samples is None or errors is None:
            return *Figures(), *Figures()
        y, counts = samples.reference, samples.counts
        unflagged = figures_of_merit(y, errors, counts * samples.good)
        return *figures_of_merit(y, errors, counts), *unflagged

    rows = {
        "calibration": row(own, own.residuals),
        "cross-validation": row(own, own.held_out),
        "test": row(test, None if test is None else test.held_out),
    }
    columns = [*Figures._fields, *(f"{name}_unflagged" for name in Figures._fields)]
    return pd.DataFrame(rows.values(), index=list(rows), columns=columns)


def _samples(subject: Subject) -> "pd.DataFrame":
    import pandas as pd

    result, own, test = subject.result, subject.own, subject.test

    def table(samples: Assessed, kind: Any, weight: Any) -> "pd.DataFrame":
        n = len(samples.reference)
        columns = {
            "set": kind,
            "reference": samples.reference,
            "prediction": samples.prediction,
            "held_out_residual": np.nan if samples.held_out is None else samples.held_out,
            "weight": weight,
            "leverage": np.nan,
            "outlier": samples.outlier,
            "outside": pd.array([None] * n, "boolean") if own.outside is None else samples.outside,
        }
        return pd.DataFrame(columns, index=samples.labels)

    kinds = np.where(own.counts > 0, "calibration", "masked")
    tables = [table(own, kinds, np.float64(result.weights[: len(kinds)]))]
    tables += [] if test is None else [table(test, "test", np.nan)]
    whole = pd.concat(tables)
    used = (whole["set"] != "masked").to_numpy()
    good = ((whole["set"] == "calibration") & ~whole["outlier"]).to_numpy()
    X = own.X if test is None else np.concatenate([own.X, test.X])
    leverage = np.full(len(whole), np.nan)
    leverage[used] = hat_values(result, X[used], good[used])
    return whole.assign(leverage=leverage)
