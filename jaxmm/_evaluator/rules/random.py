"""JAX's default generator, Threefry-2x32 (Salmon et al., 2011), bit for bit."""

import math
from typing import Any

import jax
import numpy as np

from jaxmm._evaluator.graph import Builder, Shape, support
from jaxmm._evaluator.rules.elementwise import apply
from jaxmm._evaluator.translation import KEY, Operand, dense, join_words, rule, split_words, wrap

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def _words(counts: Any) -> tuple[Any, Any]:
    """The high and the low half. A number of 32 bits has no high one, whatever its sign."""
    wide = counts.view(f"u{counts.dtype.itemsize}").astype(np.uint64)
    return (wide >> 32).astype(np.uint32), wide.astype(np.uint32)


def _hashed(keys: Any, counts: Any) -> tuple[Any, Any]:
    first, second = np.moveaxis(split_words(keys), -1, 0)
    schedule, (x, y) = (first, second, first ^ second ^ _PARITY), _words(counts)
    x, y = x + first, y + second
    for turn in range(1, 6):
        for places in _ROTATIONS[(turn - 1) % 2]:
            x = x + y
            y = x ^ (y << places | y >> (32 - places))
        x, y = x + schedule[turn % 3], y + schedule[(turn + 1) % 3] + np.uint32(turn)
    return x, y


def _seeded(seeds: Any) -> np.ndarray:
    return join_words(np.stack(_words(seeds), -1))


def _folded(keys: Any, counts: Any) -> np.ndarray:
    return join_words(np.stack(_hashed(keys, counts), -1))


def _bits(keys: Any, counts: Any, dtype: np.dtype) -> np.ndarray:
    x, y = _hashed(keys, counts)
    return x.astype(dtype) << 32 | y if dtype.itemsize == 8 else (x ^ y).astype(dtype)


def _streams(b: Builder, keys: Operand, shape: Shape) -> tuple[Any, Any, Shape]:
    """The keys as a column, a row with a count for each entry of `shape`, and their joint shape."""
    support(jax.config.values.get("jax_threefry_partitionable", True), "threefry's older streams")
    joint = math.prod(keys.shape), math.prod(shape)
    counts = b.call(np.arange, joint[1], shape=joint[1:], dtype=np.intp)
    return dense(b, keys, (joint[0], 1)), counts, joint


@rule("random_seed", ignoring=["impl"])
def _seed(b: Builder, out: Any, seeds: Operand) -> Operand:
    support(seeds.dtype.itemsize >= 4, "a seed of under 32 bits")
    return Operand(apply(b, _seeded, seeds.value, dtype=KEY), out.shape)


@rule("random_fold_in")
def _fold_in(b: Builder, out: Any, keys: Operand, counts: Operand) -> Operand:
    return Operand(apply(b, _folded, keys.value, b.cast(counts.value, np.uint32)), out.shape)


@rule("random_split")
def _split(b: Builder, out: Any, keys: Operand, *, shape: Shape) -> Operand:
    *arguments, joint = _streams(b, keys, shape)
    return wrap(b, b.call(_folded, *arguments, shape=joint, dtype=KEY), out.shape)


@rule("random_bits", ignoring=["bit_width"])
def _random_bits(b: Builder, out: Any, keys: Operand, *, shape: Shape, num_streams: int = 1) -> Any:
    """Newer JAX gives a list, with an array for each stream."""
    support(num_streams == 1, "random bits in several streams")
    [aval] = out if isinstance(out, list) else [out]
    *arguments, joint = _streams(b, keys, shape)
    bits = wrap(b, b.call(_bits, *arguments, aval.dtype, shape=joint, dtype=aval.dtype), aval.shape)
    return [bits] if isinstance(out, list) else bits


@rule("random_wrap", ignoring=["impl"])
def _wrap(b: Builder, out: Any, words: Operand) -> Operand:
    return wrap(b, b.call(join_words, dense(b, words), shape=out.shape, dtype=KEY), out.shape)


@rule("random_unwrap")
def _unwrap(b: Builder, out: Any, keys: Operand) -> Operand:
    return wrap(b, b.call(split_words, dense(b, keys), shape=out.shape, dtype=out.dtype), out.shape)
