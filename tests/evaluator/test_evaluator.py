"""The evaluator gives JAX's answers, or declines before it has run anything."""

import _thread
import ast
import os
import pathlib
import pickle
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from jaxmm import _evaluator
from jaxmm._evaluator import source
from jaxmm._evaluator.graph import Unsupported
from jaxmm._evaluator.program import translate
from jaxmm._evaluator.translation import RULES
from tests.evaluator.primitives import CASES, Draw
from tests.support import compilations

pytestmark = [pytest.mark.way("auto"), pytest.mark.filterwarnings("error::RuntimeWarning")]

# EVALUATOR_SEED=1, 2, … tries other inputs.
SEED = int(os.environ.get("EVALUATOR_SEED", 0))
DRAWS = 10
NEWER = {"polynomial", "unstack", "call_hi_primitive"}  # than JAX 0.10


def primitives_of(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in core.jaxprs_in_params(equation.params):
            yield from primitives_of(inner)


def assert_same(found, expected, context=""):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (type(x), x.dtype, x.shape) == (np.ndarray, y.dtype, y.shape), context
        if x.dtype.kind == "f":
            size = np.abs(y[np.abs(y) < 1e4]).max(initial=1)
            rounding = 100 * np.finfo(x.dtype).eps
            np.testing.assert_allclose(x, y, rounding, rounding * size, err_msg=context)
        else:
            np.testing.assert_array_equal(x, y, err_msg=context)


def evaluated(function, arguments, d):
    """Each argument comes as a constant or as data, and as a broadcast where it repeats."""
    compact = [x[(*(slice(None if step else 1) for step in x.strides), ...)] for x in arguments]
    compact = [np.array(x) for x in compact]
    data = {i: x for i, x in enumerate(compact) if d.one([0, 1, 1])}
    before = [x.tobytes() for x in compact]

    def dressed(data):
        given = (data.get(i, x) for i, x in enumerate(compact))
        return function(*map(jnp.broadcast_to, given, [x.shape for x in arguments]))

    result = translate(dressed, data)(data)
    assert [x.tobytes() for x in compact] == before
    return result


def test_every_rule_has_a_case():
    assert CASES.keys() == RULES.keys()


@pytest.mark.parametrize("name", CASES)
def test_a_primitive_gives_what_jax_does(name, float64):
    if name in NEWER and jax.__version_info__ < (0, 11):
        pytest.skip(f"this JAX has no {name}")
    draws = [Draw([SEED, i, *name.encode()]) for i in range(DRAWS)]
    functions, arguments = zip(*map(CASES[name], draws), strict=True)
    arguments = jax.tree.map(np.asarray, arguments)
    traced = jax.jit(lambda xs: [f(*x) for f, x in zip(functions, xs, strict=True)]).trace(
        arguments
    )
    assert name in primitives_of(traced.jaxpr)
    expected = jax.device_get(traced.lower().compile()(arguments))
    for i, (function, given, d) in enumerate(zip(functions, arguments, draws, strict=True)):
        assert_same(evaluated(function, given, d), expected[i], f"draw {i}: {given}")


def tangle(seed, depth=0):
    """A random function of integer squares, full of views, repeats, loops and branches."""

    def function(*xs):
        d, xs = Draw(seed), list(xs)
        for i in range(12 - 4 * depth):
            x, y, z = (d.one(xs[-5:] if d.flag() else xs) for _ in range(3))
            xs += d.one(steps(x, y, z, xs, [*seed, i])[: None if depth < 2 else -3])()
        return xs[-1], d.one(xs)

    def steps(x, y, z, xs, seed):
        def inner(*own):
            return tangle(seed, depth + 1)(*xs[-3:], *own)

        return [
            lambda: [x + y],
            lambda: [x * y + 1],
            lambda: [x.T],
            lambda: [x[::-1] ^ y],
            lambda: [(x.reshape(-1) - 3).reshape(x.shape)],
            lambda: [jnp.broadcast_to(x[1], x.shape)],
            lambda: [jnp.where(x % 2 == 0, y, z)],
            lambda: [jnp.where(x[0, 0] % 2 == 0, y, z)],
            lambda: [jnp.maximum(x, 0) + y.sum(axis=1, keepdims=True, dtype=y.dtype)],
            lambda: [x.at[y[0, 0] % 3].add(z[0])],
            lambda: lax.fori_loop(0, x[0, 1] % 3, lambda _, s: inner(*s), (y, z)),
            lambda: lax.scan(lambda s, row: (inner(*s, s[0] + row), None), (y, z), x[:2])[0],
            lambda: lax.cond(x[1, 0] % 2 == 0, inner, lambda y, z: (z, y), y, z),
        ]

    return function


@pytest.mark.parametrize("seed", range(16))
def test_reuse_and_hoisting_change_no_result(seed):
    d, function = Draw([SEED, seed]), tangle([SEED, seed])
    side = d.one([3, 20, 50])
    arguments = d.rng.integers(-99, 99, (2, 3, side, side), "int32")
    program, reference, before = (
        translate(function, *arguments[0]),
        jax.jit(function),
        arguments.copy(),
    )
    for given in (*arguments, *arguments):
        assert_same(program(*given), jax.device_get(reference(*given)))
    np.testing.assert_array_equal(arguments, before)


@pytest.fixture
def text(monkeypatch):
    """Gives a function's lines of Python, with the ufuncs by name."""

    def of(function, *arguments):
        written, write = [], source.write_source
        monkeypatch.setattr(
            source, "write_source", lambda x: written.append(write(x)) or written[0]
        )
        translate(function, *arguments)
        code, names = written[0]
        for name, x in names.items():
            code = code.replace(f"{name}(", f"{getattr(x, '__name__', name)}(")
        return code

    return of


def test_work_is_not_repeated_kept_in_a_loop_or_done_for_nothing(text):
    def function(x):
        def step(_, state):
            return state[0] * jnp.exp(x) + jnp.exp(x) * jnp.sqrt(2.0), jnp.cos(state[1])

        return lax.fori_loop(0, 5, step, (x, x))[0]

    code = text(function, np.ones(9, "f"))
    assert code.count("exp(") == 1 and code.index("exp(") < code.index("for ")
    assert "sqrt(" not in code and "cos(" not in code


def test_a_chain_of_steps_works_in_one_buffer(text):
    code = text(lambda x: jnp.sqrt(jnp.exp(x + 1) * x), np.ones(9, "f"))
    assert code.count("out=") == 3


def test_a_branch_that_is_not_taken_costs_nothing(text):
    code = text(lambda p, x: lax.cond(p, lambda: jnp.exp(x), lambda: x), True, np.ones(9, "f"))
    assert code.index("if ") < code.index("exp(")


@pytest.mark.parametrize("axis", [0, 1])
def test_a_long_sum_keeps_its_digits(axis):
    x = np.moveaxis(np.full((10**6, 2), 0.1, "f"), 0, axis).copy()
    sums = translate(lambda x: (x.sum(axis), x.cumsum(axis).max(axis)), x)(x)
    np.testing.assert_allclose(sums, 1e5, rtol=1e-6)


def test_results_share_no_memory_and_ignore_the_arguments_layout():
    x = np.random.default_rng(0).normal(size=(40, 50)).astype("f")
    program = translate(lambda x: (x, jnp.arange(3), x.sum(0), x @ x[0]), x)
    first = program(x)
    assert not np.shares_memory(first[0], x)
    first[1][:] = 7
    second = program(np.asfortranarray(x))
    assert second[1].tolist() == [0, 1, 2]
    assert [y.tobytes() for y in first[2:]] == [y.tobytes() for y in second[2:]]


def test_keys_come_and_go_and_a_program_survives_a_pickle():
    def function(key):
        return jax.random.split(key), jax.random.randint(key, (5,), 0, 99)

    key = jax.random.key(3)
    with compilations() as compiled:
        keys, numbers = pickle.loads(pickle.dumps(translate(function, key)))(key)
    assert compiled == []
    assert (keys == function(key)[0]).all() and (numbers == function(key)[1]).all()


def test_numpys_settings_neither_matter_nor_change():
    x, buffer = np.array([0, -1, 1e30], "f"), np.getbufsize()
    with np.errstate(all="raise"):
        program = translate(lambda x: (jnp.log(x), x * x, x[2] * x[2], jnp.log(0.0)), x)
        assert np.isinf(program(x)[2:]).all() and set(np.geterr().values()) == {"raise"}
        assert np.getbufsize() == buffer


def test_ctrl_c_stops_a_loop():
    def count(x):
        return lax.while_loop(lambda x: x < 10**8, lambda x: x + 1, x)

    program = translate(count, np.int32(0))
    # A job in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            threading.Timer(0.2, _thread.interrupt_main).start()
            program(np.int32(0))
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught.traceback[-1].name == "run" and program(np.int32(10**8 - 2)) == 10**8


def changed(name, **parameters):
    """A primitive as a later JAX might have it."""
    primitive = core.Primitive(name)
    primitive.def_abstract_eval(lambda x, **_: x)
    return lambda x: primitive.bind(x, **parameters)


def deeply_nested(x, depth=20):
    return lax.fori_loop(0, 1, lambda _, x: deeply_nested(x, depth - 1), x) if depth else -x


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lax.lgamma, "primitive lgamma"),
        (lambda x: lax.cond(x[0] > 0, lambda: x, lambda: lax.lgamma(x)), "primitive lgamma"),
        (lambda x: jax.debug.callback(pytest.fail, x), "callback"),
        (changed("exp", base=2), "exp with or without base"),
        (changed("rev"), "rev with or without dimensions"),
        (changed("rev", dimensions=0), "rev in a form"),
        (lambda x: x.astype(jnp.bfloat16), "bfloat16"),
        (lambda x: x * 1j, "complex64"),
        (lambda x: lax.bitcast_convert_type(x, np.uint8), "another width"),
        (lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, [0]), "function of its own"),
        (lambda x: x.at[0].apply(jnp.sin), "applies a function"),
        (lambda x: jax.random.key_data(jax.random.key(0, impl="rbg")), "key<rbg>"),
        (deeply_nested, "nested"),
    ],
)
def test_what_it_does_not_know_is_declined(function, reason):
    with pytest.raises(Unsupported, match=reason):
        translate(function, np.ones(3, "f"))


def test_threefrys_older_streams_are_declined():
    with jax.threefry_partitionable(False), pytest.raises(Unsupported, match="older"):
        translate(jax.random.split, jax.random.key(0))


def test_it_imports_nothing_else_of_jaxmm():
    paths = pathlib.Path(_evaluator.__file__).parent.rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    ours = {name for name in modules if name.startswith("jaxmm")}
    assert ours and all(name.startswith("jaxmm._evaluator") for name in ours)
