"""The shapes that recur in the engine. tests/test_shapes.py checks every signature against them.

There are n rows, and k columns, of which the first is the intercept's. A lane is one problem: a
fold, a λ and a start. Fold 0 holds out nothing.
"""

from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Integer = Int[Array, ""]

Design = Float[Array, "n k"]
Coefs = Float[Array, "k"]
ColumnMask = Bool[Array, "k"]
Cells = Float[Array, "n p"]  # without the intercept's column
ByColumn = Float[Array, "p"]

ByRow = Float[Array, "n"]
RowMask = Bool[Array, "n"]
Leaders = Int[Array, "n"]  # the first row of each row's group
FoldRows = Bool[Array, "folds 1 n"]  # what each fold trains on

ByLam = Float[Array, "lanes"]
ByLane = Float[Array, "folds lanes 1"]
LaneCoefs = Float[Array, "folds lanes k"]
LaneRows = Float[Array, "folds lanes n"]

# For what works along the last axis, and keeps it.
Values = Float[Array, "*#batch n"]
Counts = Shaped[Array, "*#batch n"]  # a mask, or weights
Reduced = Float[Array, "*#batch 1"]
