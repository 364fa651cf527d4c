"""The form in which X and y pass from the host to the numerics."""

from typing import Any, NamedTuple


class Centred(NamedTuple):
    """Data as `values` + `origin[0]` + `origin[1]`.

    Rounding float64 data to float32 would lose a small signal on a large offset. The offset comes
    off first, and is kept as two numbers a column so that it loses nothing either.
    """

    values: Any  # (n, p) or (n,)
    origin: Any  # (2, p) or (2,)
