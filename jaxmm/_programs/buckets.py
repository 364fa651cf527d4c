"""The few shapes that programs are made for, so that nearby shapes share one."""

from jaxmm._inputs.padding import Shape

# A long side grows by at most an eighth.
_SIZES_AN_OCTAVE = 8
# A small fit's time goes into launching kernels, whatever their size, so its steps can be coarse.
_FEW_ROWS = 32, 48, 64
_LEAST_STEP = 8


def bucket(shape: Shape, *, penalised: bool) -> Shape:
    """The shape to pad to. Without a penalty each added column would call for one more row."""
    n, p = shape
    rows = next((size for size in _FEW_ROWS if n <= size), _round_up(n))
    return rows, _round_up(p) if penalised else p


def _round_up(size: int) -> int:
    octave = 2 ** (size.bit_length() - 1)
    step = max(_LEAST_STEP, octave // _SIZES_AN_OCTAVE)
    return size + -size % step
