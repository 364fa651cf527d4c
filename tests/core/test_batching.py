"""A loop over a window of unfinished data sets gives what each data set's own loop does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmm._core import batching

vmap = functools.partial(jax.vmap, axis_name=batching._LOCKSTEP)
STARTS = np.int32([27, 1, 6, 97, 2, 7, 1, 3, 9])


def collatz(start, factor, width, on_step=None):
    def step(state):
        if on_step:
            jax.debug.callback(on_step, state["n"])
        n = jnp.where(state["n"] % 2, factor * state["n"] + 1, state["n"] // 2)
        return {"n": n, "steps": state["steps"] + 1, "seen": state["seen"].at[n % 3].add(start)}

    state = {"n": start, "steps": jnp.int32(0), "seen": jnp.zeros(3, jnp.int32)}
    size = batching._FULL_STEP // width
    return batching.while_unfinished(lambda x: x["n"] > 1, step, state, size)


@pytest.mark.parametrize("width", [1, 4, 16])
def test_each_data_set_gets_its_own_result(width):
    alone = jax.jit(lambda start: collatz(start, 3, width))
    expected = jax.tree.map(lambda *x: np.stack(x), *map(alone, STARTS))
    assert expected["steps"].tolist() == [111, 0, 8, 118, 1, 16, 0, 7, 19]
    batched = vmap(lambda start, factor: collatz(start, factor, width), (0, None))
    found = jax.jit(batched)(STARTS, 3)
    nested = jax.jit(jax.vmap(batched, (0, None)))(np.stack([STARTS, STARTS[::-1]]), 3)
    for name, x in expected.items():
        np.testing.assert_array_equal(found[name], x)
        np.testing.assert_array_equal(nested[name], [x, x[::-1]])


def test_finished_data_sets_are_not_stepped():
    stepped, starts = [], np.int32([27] + [2] * 63)
    jax.block_until_ready(vmap(lambda x: collatz(x, 3, 2, stepped.append))(starts))
    jax.effects_barrier()
    assert len(stepped) == 2 * 111  # and not 64 times as many as the slowest needs
