"""Calls, which are inlined, and loops and branches, which become Python's."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmm._evaluator.graph import (
    Builder,
    Carry,
    Exit,
    Loop,
    Memory,
    Merged,
    Stacked,
    Switch,
    Unsupported,
    Value,
    support,
)
from jaxmm._evaluator.rules.elementwise import select
from jaxmm._evaluator.translation import (
    Operand,
    dense,
    inline,
    reshaped,
    rule,
    stored_dtype,
    trimmed,
    wrap,
)

_PLACEMENT = "in_shardings", "out_shardings", "in_layouts", "out_layouts", "ctx_mesh"
_COMPILING = "donated_invars", "name", "keep_unused", "inline", "compiler_options_kvs"


@rule("jit", ignoring=_PLACEMENT + _COMPILING)
def _jit(b: Builder, out: Any, *xs: Operand, jaxpr: Any) -> list[Operand]:
    return inline(b, jaxpr, xs)


@rule("custom_jvp_call", ignoring=["jvp_jaxpr_fun", "num_consts", "symbolic_zeros"])
def _custom_jvp(b: Builder, out: Any, *xs: Operand, call_jaxpr: Any) -> list[Operand]:
    return inline(b, call_jaxpr, xs)


@rule("custom_vmap_call", ignoring=["rule", "in_tree", "out_tree"])
def _custom_vmap(b: Builder, out: Any, *xs: Operand, call: Any) -> list[Operand]:
    return inline(b, call, xs)


@rule("custom_linear_solve")
def _solve(b: Builder, out: Any, *xs: Operand, const_lengths: Any, jaxprs: Any) -> list[Operand]:
    first = const_lengths.matvec + const_lengths.vecmat
    constants = xs[first : first + const_lengths.solve]
    return inline(b, jaxprs.solve, constants + xs[sum(const_lengths) :])


@rule("call_hi_primitive")
def _high_level(b: Builder, out: Any, *xs: Operand, _prim: Any) -> list[Operand]:
    """Newer JAX keeps some functions whole until they are lowered. Each can expand itself."""
    arguments = jax.tree.unflatten(_prim.in_tree, _prim.in_avals_flat)
    return inline(b, jax.make_jaxpr(_prim.expand)(*arguments), xs)


@rule("platform_index")
def _platform_index(b: Builder, out: Any, *, platforms: Any) -> Operand:
    fitting = [i for i, names in enumerate(platforms) if names is None or "cpu" in names]
    support(bool(fitting), "code for other platforms alone")
    return Operand(b.constant(fitting[0], out.dtype), ())


def _in_full(b: Builder, x: Operand) -> Value:
    return dense(b, x, trimmed(x.shape))


def _like(b: Builder, x: Operand) -> Operand:
    return Operand(b.variable(trimmed(x.shape), x.dtype), x.shape)


@rule("cond", ignoring=["branches_platforms"])
def _cond(b: Builder, out: Any, index: Operand, *xs: Operand, branches: Any) -> list[Operand]:
    """As in XLA, an index that is out of range takes the last branch."""
    if (known := index.value.constant) is not None:
        return inline(b, branches[int(known) if 0 <= known < len(branches) else -1], xs)
    blocks, options = [], []
    for branch in branches:
        with b.nested(repeats=False) as block:
            blocks.append(block)
            options.append([_in_full(b, x) for x in inline(b, branch, xs)])
    values = [b.variable(trimmed(aval.shape), stored_dtype(aval.dtype)) for aval in out]
    merged = [Merged(list(given), x) for x, *given in zip(values, *options, strict=True)]
    b.add(Switch(index.value, blocks, merged), values)
    return [Operand(x, aval.shape) for x, aval in zip(values, out, strict=True)]


def _carries(*stages: Sequence[Operand]) -> list[Carry]:
    return [Carry(*(x.value for x in carry)) for carry in zip(*stages, strict=True)]


def _written_out(b: Builder, xs: Sequence[Operand]) -> list[Operand]:
    return [Operand(_in_full(b, x), x.shape) for x in xs]


@rule("while")
def _while(
    b: Builder,
    out: Any,
    *xs: Operand,
    cond_nconsts: int,
    cond_jaxpr: Any,
    body_nconsts: int,
    body_jaxpr: Any,
) -> list[Operand]:
    n_constants = cond_nconsts + body_nconsts
    first = _written_out(b, xs[n_constants:])
    with b.nested(repeats=True) as body:
        current = [_like(b, x) for x in first]
        [going] = inline(b, cond_jaxpr, [*xs[:cond_nconsts], *current])
        test = going.value
        b.add(Exit(b.call(np.count_nonzero, test, shape=(), dtype=np.intp) if test.shape else test))
        following = inline(b, body_jaxpr, [*xs[cond_nconsts:n_constants], *current])
        if test.shape:  # under `vmap`, where the entries that have finished stay as they are
            following = [
                _unless_done(b, going, *pair) for pair in zip(following, current, strict=True)
            ]
        following = _written_out(b, following)
    last = [_like(b, x) for x in first]
    b.add(
        Loop(body, None, None, _carries(first, current, following, last), []),
        [x.value for x in last],
    )
    return last


def _unless_done(b: Builder, going: Operand, new: Operand, old: Operand) -> Operand:
    going = reshaped(b, going, going.shape + (1,) * (len(new.shape) - len(going.shape)))
    return Operand(select(b, going.value, new.value, old.value), new.shape)


@rule("scan", ignoring=["unroll", "ft_out"])
def _scan(
    b: Builder,
    out: Any,
    *xs: Operand,
    jaxpr: Any,
    length: int,
    reverse: bool,
    num_consts: int | None = None,
    num_carry: int | None = None,
    ft_in: Any = None,
) -> list[Operand]:
    """Newer JAX has `ft_in` in place of the two counts."""
    if ft_in is not None:
        num_consts, num_carry, _ = map(len, ft_in.unpack())
    if num_consts is None or num_carry is None:
        raise Unsupported("scan without the number of its carries")
    constants, scanned = xs[:num_consts], xs[num_consts + num_carry :]
    first = _written_out(b, xs[num_consts : num_consts + num_carry])
    sequences = [dense(b, x, (length, *trimmed(x.shape[1:]))) for x in scanned]
    with b.nested(repeats=True) as body:
        counter, current = b.variable((), np.intp), [_like(b, x) for x in first]
        entries = [
            Operand(_entry(b, sequence, counter), x.shape[1:])
            for sequence, x in zip(sequences, scanned, strict=True)
        ]
        results = inline(b, jaxpr, [*constants, *current, *entries])
        following, yielded = _written_out(b, results[:num_carry]), results[num_carry:]
    last = [_like(b, x) for x in first]
    stacks = [Stacked(y.value, b.variable((length, *trimmed(y.shape)), y.dtype)) for y in yielded]
    turns = range(length)[:: -1 if reverse else 1]
    loop = Loop(body, turns, counter, _carries(first, current, following, last), stacks)
    b.add(loop, [x.value for x in last] + [stack.whole for stack in stacks])
    return last + [
        wrap(b, x.whole, aval.shape) for x, aval in zip(stacks, out[num_carry:], strict=True)
    ]


def _entry(b: Builder, sequence: Value, counter: Value) -> Value:
    shape, dtype = sequence.shape[1:], sequence.dtype
    return b.call(operator.getitem, sequence, counter, shape=shape, dtype=dtype, memory=Memory.VIEW)
