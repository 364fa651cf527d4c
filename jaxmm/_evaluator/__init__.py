"""Runs a jaxpr with NumPy, for calls that would end before XLA had compiled them.

`translation` walks the jaxpr, and the `rules` turn each primitive into NumPy calls. The `Builder`
drops the calls that repeat, are constant or belong outside a loop, and `source` writes the rest as
one Python function. Nothing here imports from the rest of jaxmm.

Results differ from XLA's by rounding, in the sign of a zero, and in keeping subnormal numbers.
"""

from jaxmm._evaluator.graph import Unsupported
from jaxmm._evaluator.program import Program, translate

__all__ = ["Program", "Unsupported", "translate"]
