"""One rule for each primitive. Importing them registers them."""

from jaxmm._evaluator.rules import control, elementwise, indexing, linalg, random, reductions
from jaxmm._evaluator.translation import inline

__all__ = [
    "control",
    "elementwise",
    "indexing",
    "inline",
    "linalg",
    "ordering",
    "random",
    "reductions",
    "shapes",
]
