"""A traced function, ready to run."""

import dataclasses
import functools
import marshal
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmm._evaluator import rules, source
from jaxmm._evaluator.graph import Builder, Graph
from jaxmm._evaluator.source import prune
from jaxmm._evaluator.translation import dense, split_words, stored_dtype, to_numpy, wrap

# With its default of 8,192, NumPy copies long rows into a buffer before it broadcasts along them.
_BUFFER = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Takes arrays of the shapes that were traced, and gives new NumPy arrays.

    A PRNG key comes back as JAX's. Threads may share a program, and the same Python can
    unpickle it.
    """

    code: bytes  # that of `source.write`, marshalled
    names: dict[str, Any]  # its globals
    dtypes: list[np.dtype]  # of the arguments
    tree: Any  # of the results
    results: list[tuple[tuple[int, ...], np.dtype]]  # their shapes and types
    keys: list[bool]  # which of them are PRNG keys

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # which restores the buffer's size too
            np.setbufsize(_BUFFER)
            results = self._run(*map(to_numpy, jax.tree.leaves(arguments), self.dtypes))
        pairs = zip(results, self.keys, strict=True)
        # Copies, since a result may be a view of an argument or of a constant.
        leaves = [_as_keys(x) if is_key else np.array(x, order="C") for x, is_key in pairs]
        return jax.tree.unflatten(self.tree, leaves)

    @property
    def out_info(self) -> Any:
        """The shapes and types of the results, as a compiled program has them."""
        return jax.tree.unflatten(self.tree, [jax.ShapeDtypeStruct(*x) for x in self.results])

    @functools.cached_property
    def _run(self) -> Callable[..., list[Any]]:
        namespace = dict(self.names)
        exec(marshal.loads(self.code), namespace)
        return namespace["run"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.code, self.names, self.dtypes, self.tree, self.results, self.keys)


def translate(function: Callable[..., Any], *arguments: Any) -> Program:
    """Trace `function` for `arguments`, which may be abstract. This runs none of its arithmetic.

    Raises:
        Unsupported: if it holds a primitive, a parameter or a type that has no rule.
    """
    jaxpr, outline = jax.make_jaxpr(function, return_shape=True)(*arguments)
    b = Builder()
    inputs = [b.variable(aval.shape, stored_dtype(aval.dtype)) for aval in jaxpr.in_avals]
    with np.errstate(all="ignore"):  # constants are computed here
        results = rules.inline(b, jaxpr, [wrap(b, x, x.shape) for x in inputs])
        outputs = [dense(b, x) for x in results]
    text, names = source.write_source(prune(Graph(inputs, b.blocks[0], outputs)))
    keys = [jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key) for aval in jaxpr.out_avals]
    code = marshal.dumps(compile(text, "<jaxpr>", "exec"))
    dtypes, types = [x.dtype for x in inputs], [(x.shape, x.dtype) for x in outputs]
    return Program(code, names, dtypes, jax.tree.structure(outline), types, keys)


def _as_keys(keys: Any) -> jax.Array:
    return jax.random.wrap_key_data(jax.device_put(split_words(keys)), impl="threefry2x32")
