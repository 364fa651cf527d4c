"""What a report is about."""

from typing import Any, NamedTuple

from jaxmm._assessment.samples import Samples
from jaxmm._inputs import frames
from jaxmm._inputs.labels import Names
from jaxmm._results.calibration import Result


class Subject(NamedTuple):
    result: Result
    own: Samples
    test: Samples | None
    response: str | None
    columns: Names | None
    steps: list[tuple[str, dict[str, str]]]  # scikit-learn's objects, with their parameters
    software: dict[str, str]  # that made the report


def response_name(y: Any) -> str | None:
    name = y.columns[0] if frames.is_frame(y) else y.name if frames.library(y) else None
    return name if isinstance(name, str) and name else None
