"""Random uses of each primitive. A case takes a `Draw`, and gives a function and its arguments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives

FLOATS = ["float32", "float64"]
SIGNED = ["int8", "int32", "int64"]
INTEGERS = [*SIGNED, "uint8", "uint32", "uint64"]
NUMBERS = FLOATS * 3 + INTEGERS
BITS = [*INTEGERS, "bool"]
ANY = [*NUMBERS, "bool"]
MODES = ["clip", "fill"]


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def one(self, options):
        return options[self.rng.integers(len(options))]

    def flag(self):
        return self.one([False, True])

    def number(self, low, high):
        """Both ends included."""
        return int(self.rng.integers(low, high + 1))

    def shape(self, least_rank=0, *, empty=True, long=True):
        """Now and then empty, or so long that a rule takes its way for large arrays."""
        sizes = [self.one([1, 2, 3, 5]) for _ in range(self.number(least_rank, 3))]
        if sizes:
            axis = self.number(0, len(sizes) - 1)
            sizes[axis] = self.one([sizes[axis]] * 4 + [0] * empty + [2100] * long)
        return tuple(sizes)

    def axes(self, rank):
        return tuple(axis for axis in range(rank) if self.flag())

    def order(self, count):
        return tuple(self.rng.permutation(count).tolist())

    def array(self, shape, dtype, *, extreme=True):
        """With ties and, if `extreme`, the type's odd values. It may repeat along some axes."""
        dtype, rng = np.dtype(dtype), self.rng
        held = tuple(min(size, 1) if rng.random() < 0.15 else size for size in shape)
        if dtype.kind == "f":
            x = np.where(
                rng.random(held) < 0.3, rng.integers(-6, 7, held) / 2, rng.normal(size=held)
            )
            odd = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1e15, -3e9]
        else:
            x = rng.integers(-9 * (dtype.kind == "i"), 2 if dtype.kind == "b" else 10, held)
            odd = [0, 1] if dtype.kind == "b" else [np.iinfo(dtype).min, np.iinfo(dtype).max, 0, 70]
        share = self.one([0, 0.3, 0.3]) * extreme
        x = np.where(
            rng.random(held) < share, rng.choice(np.array(odd, dtype), held), x.astype(dtype)
        )
        return np.broadcast_to(x, shape)

    def any(self, dtypes=ANY, least_rank=0, **kinds):
        return self.array(self.shape(least_rank, **kinds), self.one(dtypes))

    def indices(self, shape, limit):
        dtype = self.one(["int32", "int32", "int64", "uint32"])
        return self.rng.integers(0 if dtype == "uint32" else -2, limit + 3, shape).astype(dtype)


CASES = {}


def case(function):
    CASES[function.__name__.removesuffix("_")] = function
    return function


def entrywise(function, count, dtypes, d):
    shape, dtype = d.shape(), d.one(dtypes)
    return function, [d.array(d.one([shape, shape, ()]), dtype) for _ in range(count)]


for names, count, dtypes in [
    ("ceil cos exp floor is_finite log log1p rsqrt sin sqrt", 1, FLOATS),
    ("abs", 1, FLOATS + SIGNED),
    ("neg sign square", 1, NUMBERS),
    ("stop_gradient optimization_barrier", 1, ANY),
    ("add sub mul div rem", 2, NUMBERS),
    ("pow", 2, FLOATS),
    ("eq ne lt le gt ge max min", 2, ANY),
    ("shift_left shift_right_arithmetic shift_right_logical", 2, INTEGERS),
    ("bitwise_and bitwise_or bitwise_xor", 2, BITS),
    ("bitwise_not", 1, BITS),
]:
    for name in names.split():
        function = getattr(lax, name)
        CASES[name.removeprefix("bitwise_")] = functools.partial(entrywise, function, count, dtypes)
for name in ("eq_to", "le_to", "lt_to"):
    CASES[name] = functools.partial(entrywise, getattr(lax, f"{name}_p").bind, 2, FLOATS)
CASES["copy"] = functools.partial(entrywise, jnp.copy, 1, ANY)
CASES["device_put"] = functools.partial(entrywise, jax.device_put, 1, ANY)


@case
def add_any(d):
    x = d.any(FLOATS)
    return primitives.add_jaxvals_p.bind, [x, d.array(x.shape, x.dtype)]


@case
def integer_pow(d):
    x = d.array(d.shape(), d.one(NUMBERS), extreme=d.flag())
    exponent = d.number(-2 * (x.dtype.kind == "f"), 5)
    return lambda x: lax.integer_pow(x, exponent), [x]


@case
def polynomial(d):
    shape, dtype = d.shape(), d.one(FLOATS)
    arrays = [d.array(shape, dtype, extreme=False) for _ in range(d.number(3, 5))]
    return lambda x, *coefficients: lax.polynomial(x, coefficients), arrays


@case
def round_(d):
    return functools.partial(lax.round, rounding_method=d.one(list(lax.RoundingMethod))), [
        d.any(FLOATS)
    ]


@case
def clamp(d):
    x = d.any(NUMBERS)
    low, high = (d.array(d.one([x.shape, ()]), x.dtype) for _ in range(2))
    return lax.clamp, [low, x, high]


@case
def select_n(d):
    shape, dtype, count = d.one([d.shape(), (3, 900)]), d.one(ANY), d.one([2, 2, 3])
    which = d.rng.integers(count, size=d.one([shape, shape, ()])).astype(
        "?" if count == 2 else "i4"
    )
    zeros = np.broadcast_to(np.zeros((), dtype), shape)
    return lax.select_n, [which, *(d.one([d.array(shape, dtype), zeros]) for _ in range(count))]


@case
def convert_element_type(d):
    x = d.any()
    dtype = d.one([dtype for dtype in ANY if dtype != x.dtype])
    return lambda x: lax.convert_element_type(x, dtype), [x]


@case
def bitcast_convert_type(d):
    width, (old, new, _) = d.one([4, 8]), d.rng.permutation(list("fiu"))
    x = d.array(d.shape(), f"f{width}").view(f"{old}{width}")
    return lambda x: lax.bitcast_convert_type(x, np.dtype(f"{new}{width}")), [x]


@case
def broadcast_in_dim(d):
    shape = d.shape(1)
    axes = d.axes(len(shape))
    x = d.array([d.one([1, shape[axis]]) for axis in axes], d.one(ANY))
    return lambda x: lax.broadcast_in_dim(x, shape, axes), [x]


@case
def reshape(d):
    x = d.any()
    shape = [*(x.shape[axis] for axis in d.order(x.ndim)), 1]
    shape, order = d.one([shape, [x.size]]), d.one([None, d.order(x.ndim)])
    return lambda x: lax.reshape(x, shape, order), [x]


@case
def squeeze(d):
    x = d.any()
    axis = d.number(0, x.ndim)
    return lambda x: lax.squeeze(x, [axis]), [np.expand_dims(x, axis)]


@case
def transpose(d):
    x = d.any(least_rank=2)
    return functools.partial(lax.transpose, permutation=d.order(x.ndim)), [x]


@case
def iota(d):
    shape, dtype = d.shape(1, long=False), d.one(NUMBERS)
    return functools.partial(lax.broadcasted_iota, dtype, shape, d.number(0, len(shape) - 1)), []


@case
def slice_(d):
    x = d.any(least_rank=1)
    starts = [d.number(0, size // 2) for size in x.shape]
    limits = [d.number((size + 1) // 2, size) for size in x.shape]
    strides = d.one([None, [d.number(1, 3) for _ in x.shape]])
    return lambda x: lax.slice(x, starts, limits, strides), [x]


@case
def rev(d):
    x = d.any(least_rank=1)
    return functools.partial(lax.rev, dimensions=d.axes(x.ndim)), [x]


def along_an_axis(d, dtypes=ANY, **kinds):
    x = d.any(dtypes, 1, **kinds)
    return x, d.number(0, x.ndim - 1)


@case
def split(d):
    x, axis = along_an_axis(d)
    first = d.number(0, x.shape[axis])
    return lambda x: lax.split(x, [first, x.shape[axis] - first], axis), [x]


@case
def unstack(d):
    x, axis = along_an_axis(d, long=False)
    return functools.partial(jnp.unstack, axis=axis), [x]


@case
def concatenate(d):
    x, axis = along_an_axis(d)
    shapes = ((*x.shape[:axis], d.number(0, 3), *x.shape[axis + 1 :]) for _ in range(2))
    return lambda *xs: lax.concatenate(xs, axis), [x, *(d.array(s, x.dtype) for s in shapes)]


@case
def stack(d):
    x = d.any()
    axis, others = d.number(0, x.ndim), [d.array(x.shape, x.dtype) for _ in range(d.number(0, 2))]
    return lambda *xs: jnp.stack(xs, axis), [x, *others]


@case
def tile(d):
    x = d.any(least_rank=1)
    return functools.partial(jnp.tile, reps=[d.number(1, 3) for _ in x.shape]), [x]


@case
def pad(d):
    x = d.any(least_rank=1)
    config = []
    for size in x.shape:
        inner = d.one([0, 0, 2])
        length = size + max(size - 1, 0) * inner
        low = d.number(-min(length, 4), 3)
        config.append((low, d.number(-min(length + low, 4), 3), inner))
    return lambda x, fill: lax.pad(x, fill, config), [x, d.array((), x.dtype)]


def summable(x):
    """Without huge entries, which would cancel and leave the order of the sum to decide."""
    return np.where(abs(x) > 1e3, np.copysign(np.inf, x), x) if x.dtype.kind == "f" else x


def reduction(function, dtypes, d):
    # The XLA of JAX 0.10 loses a NaN in a long maximum or minimum, which later ones do not.
    is_faulty = function in (lax.reduce_max, lax.reduce_min) and jax.__version_info__ < (0, 11)
    x = summable(d.any(dtypes, long=function is not lax.reduce_prod and not is_faulty))
    return functools.partial(function, axes=d.axes(x.ndim)), [x]


for names, dtypes in [("sum prod", NUMBERS), ("max min", ANY), ("and or", BITS)]:
    for name in (f"reduce_{kind}" for kind in names.split()):
        CASES[name] = functools.partial(reduction, getattr(lax, name), dtypes)


@case
def reduce(d):
    x = summable(d.any(FLOATS, 1))
    axes, starts = d.axes(x.ndim), (x.dtype.type(0), np.int32(2**31 - 1))

    def function(*xs):
        return lax.reduce(xs, starts, lambda a, b: (a[0] + b[0], lax.min(b[1], a[1])), axes)

    return function, [x, d.array(x.shape, "int32")]


def position(function, d):
    x, axis = along_an_axis(d, empty=False)
    return functools.partial(function, axis=axis, index_dtype=d.one(["int32", "int64"])), [x]


CASES["argmax"] = functools.partial(position, lax.argmax)
CASES["argmin"] = functools.partial(position, lax.argmin)


@case
def cumsum(d):
    x, axis = along_an_axis(d, NUMBERS)
    return functools.partial(lax.cumsum, axis=axis, reverse=d.flag()), [summable(x)]


@case
def sort(d):
    x, axis = along_an_axis(d)
    xs = [x, *(d.array(x.shape, d.one(ANY)) for _ in range(d.number(0, 2)))]
    count = d.number(1, len(xs))
    return lambda *xs: lax.sort(xs, axis, is_stable=True, num_keys=count), xs


@case
def top_k(d):
    x, axis = along_an_axis(d, NUMBERS)
    return functools.partial(lax.top_k, k=d.number(0, min(x.shape[axis], 9)), axis=axis), [x]


def windows(d, x):
    """Any valid arrangement of a gather from `x`: its dimension numbers, sizes and indices."""
    roles = [d.one(["collapsed", "collapsed", "window", "window", "batch"]) for _ in x.shape]
    collapsed, paired = ([i for i, r in enumerate(roles) if r == k] for k in ("collapsed", "batch"))
    sizes = [
        d.one([n, d.number(1, n)]) if r == "window" else 1
        for n, r in zip(x.shape, roles, strict=True)
    ]
    started = [i for i in d.order(x.ndim) if roles[i] != "batch" and d.one([0, 1, 1])]
    batch = [x.shape[i] for i in paired] + list(d.shape(long=False)[:2])
    order = d.order(len(batch))
    n_windows = roles.count("window")
    offsets = sorted(d.order(len(batch) + n_windows)[:n_windows])
    places = [order.index(i) for i in range(len(paired))]
    indices = d.indices((*(batch[i] for i in order), len(started)), max(x.shape))
    return tuple(map(tuple, (offsets, collapsed, started, paired, places))), sizes, indices


@case
def gather(d):
    x, mode = d.any(least_rank=1, empty=False, long=False), d.one(MODES)
    numbers, sizes, indices = windows(d, x)
    numbers = lax.GatherDimensionNumbers(*numbers)
    return lambda x, indices: lax.gather(x, indices, numbers, sizes, mode=mode), [x, indices]


def scattering(function, dtypes, d):
    x, mode = summable(d.any(dtypes, 1, empty=False, long=False)), d.one(MODES)
    numbers, sizes, indices = windows(d, x)

    def read(x, indices):
        return lax.gather(x, indices, lax.GatherDimensionNumbers(*numbers), sizes, mode="clip")

    updates = summable(d.array(jax.eval_shape(read, x, indices).shape, x.dtype))
    if function is lax.scatter:  # which of two updates wins is left open, so let them agree
        updates = np.asarray(read(d.array(x.shape, x.dtype), indices))
    written = lax.ScatterDimensionNumbers(*numbers)
    return lambda *xs: function(*xs, written, mode=mode), [x, indices, updates]


CASES["scatter"] = functools.partial(scattering, lax.scatter, ANY)
for name in ("add", "max", "min"):
    CASES[f"scatter-{name}"] = functools.partial(
        scattering, getattr(lax, f"scatter_{name}"), NUMBERS
    )


@case
def dynamic_slice(d):
    x = d.any(least_rank=1)
    sizes, starts = [d.number(min(n, 1), n) for n in x.shape], d.indices((x.ndim,), 5)
    return lambda x, starts: lax.dynamic_slice(x, list(starts), sizes), [x, starts]


@case
def dynamic_update_slice(d):
    x = d.any(least_rank=1)
    update, starts = d.array([d.number(0, n) for n in x.shape], x.dtype), d.indices((x.ndim,), 5)
    return lambda x, u, starts: lax.dynamic_update_slice(x, u, list(starts)), [x, update, starts]


@case
def dot_general(d):
    batch, summed, left, right = (d.shape(long=False)[: d.number(1, 2)] for _ in range(4))
    dtype, arrays, places = d.one([*FLOATS, *FLOATS, "int32"]), [], []
    for own in (left, right):
        sizes = batch + summed + own
        order = d.order(len(sizes))
        arrays.append(summable(d.array([sizes[i] for i in order], dtype)))
        places.append([order.index(i) for i in range(len(batch + summed))])
    numbers = [x[len(batch) :] for x in places], [x[: len(batch)] for x in places]
    return lambda x, y: lax.dot_general(x, y, numbers), arrays


def matrices(d, *, spoil=True):
    """Positive definite, with distinct eigenvalues. One of a batch may hold NaN or be negative."""
    n, batch = d.one([0, 1, 2, 5, 5, 9]), d.one([(), (), (1,), (3,), (2, 2)])
    noise = 0.1 * d.rng.normal(size=(*batch, n, n))
    x = np.diag(2.0 + np.arange(n)) + noise + noise.swapaxes(-1, -2)
    x[(0,) * len(batch)] *= d.one([1, 1, -1, np.nan]) if spoil else 1
    return x.astype(d.one(FLOATS))


@case
def cholesky(d):
    return functools.partial(lax.linalg.cholesky, symmetrize_input=False), [matrices(d)]


@case
def triangular_solve(d):
    a, count = matrices(d), d.number(0, 3)
    flags = {name: d.flag() for name in ("left_side", "lower", "transpose_a", "unit_diagonal")}
    shape = (a.shape[-1], count)[:: 1 if flags["left_side"] else -1]
    b = d.array(a.shape[:-2] + shape, a.dtype, extreme=False)
    return functools.partial(lax.linalg.triangular_solve, **flags), [a + np.triu(a), b]


@case
def eigh(d):
    x, lower = matrices(d), d.flag()

    def function(x):
        vectors, values = lax.linalg.eigh(x, lower=lower, symmetrize_input=False)
        return vectors * vectors[..., :1, :], values  # whatever each vector's sign

    return function, [x + np.triu(x, 1)]


@case
def lu(d):
    x = matrices(d, spoil=False)
    return lax.linalg.lu, [x[..., d.order(x.shape[-1]), : d.number(1, 9)] * d.one([1, 1, 0])]


@case
def custom_linear_solve(d):
    a = matrices(d)
    return jnp.linalg.solve, [a, d.array((*a.shape[:-1], 2), a.dtype, extreme=False)]


def random(draw, d):
    """`draw(key, number)` for a batch of keys, which come and go as words."""

    def function(words, numbers):
        for_all = draw
        for _ in numbers.shape:
            for_all = jax.vmap(for_all)
        result = for_all(jax.random.wrap_key_data(words), numbers)
        is_key = jax.dtypes.issubdtype(result.dtype, jax.dtypes.prng_key)
        return jax.random.key_data(result) if is_key else result

    numbers = d.array(d.shape(long=False)[:2], d.one(["int32", "uint32", "int64"]))
    return function, [d.rng.integers(2**32, size=(*numbers.shape, 2), dtype="uint32"), numbers]


CASES["random_seed"] = functools.partial(random, lambda _, seed: jax.random.key(seed))
CASES["random_fold_in"] = functools.partial(random, jax.random.fold_in)
CASES["random_wrap"] = CASES["random_unwrap"] = functools.partial(random, lambda key, _: key)


@case
def random_split(d):
    shape = d.shape(long=False)
    return random(lambda key, _: jax.random.split(key, shape), d)


@case
def random_bits(d):
    shape, dtype = d.shape(), d.one(["uint8", "uint16", "uint32", "uint64"])
    return random(lambda key, _: jax.random.bits(key, shape, dtype), d)


@case
def jit(d):
    table = np.array(d.array((3,), "float32"))
    return jax.jit(lambda x: (x[..., None] + table, x)), [d.any(["float32"])]


@case
def custom_jvp_call(d):
    return jax.nn.relu, [d.any(FLOATS)]


@case
def custom_vmap_call(d):
    doubled = jax.custom_batching.custom_vmap(lambda x: x + x)
    doubled.def_vmap(lambda size, batched, x: (x, True))
    return doubled, [d.any(NUMBERS)]


@case
def call_hi_primitive(d):
    x, side = d.array((d.number(1, 9),), d.one(FLOATS)), d.one(["left", "right"])

    def function(x, wanted):
        return jnp.searchsorted(x, wanted, side), jnp.nonzero(x, size=4)

    return function, [np.sort(x), d.any([x.dtype])]


@case
def platform_index(d):
    ways = {"cuda": jnp.square, d.one(["cpu", "default"]): jnp.negative}
    return functools.partial(lax.platform_dependent, **ways), [d.any(NUMBERS)]


@case
def cond(d):
    branches = [lambda x: (x, x), lambda x: (-x, x * x), lambda x: (jnp.ones_like(x), x)]
    chosen = branches[: d.number(2, 3)]
    return lambda i, x: lax.switch(i, chosen, x), [np.int32(d.number(-1, 3)), d.any(NUMBERS)]


@case
def while_(d):
    def function(turns, x):
        start = jnp.zeros_like(turns), x, jnp.ones_like(x)
        return lax.while_loop(lambda s: s[0] < turns, lambda s: (s[0] + 1, s[2], s[1] + x), start)

    x = summable(d.any(NUMBERS, 1))
    if d.flag():
        return jax.vmap(function), [d.rng.integers(4, size=len(x)), x]
    return function, [np.int32(d.number(0, 3)), x]


@case
def scan(d):
    xs, reverse = summable(d.any(NUMBERS, 1, long=False)), d.flag()

    def function(start, xs):
        def step(carry, x):
            return (carry[1], carry[0] + x), (carry[0], -x, start)

        return lax.scan(step, (start, -start), xs, reverse=reverse)

    return function, [summable(d.array(xs.shape[1:], xs.dtype)), xs]
