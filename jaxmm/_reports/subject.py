"""What a report is about."""

from typing import NamedTuple

from jaxmm._assessment.samples import Samples
from jaxmm._assessment.verdict import Verdict
from jaxmm._inputs.labels import Names
from jaxmm._results.calibration import Result


class Subject(NamedTuple):
    result: Result
    own: Samples
    test: Samples | None
    verdict: Verdict | None  # of the test samples
    response: str | None
    columns: Names | None
    steps: list[tuple[str, dict[str, str]]]  # scikit-learn's objects, with their parameters
    software: dict[str, str]  # that made the report
