"""What XLA says of a compiled program. Each answer takes as long as a dozen small fits."""

import functools
from collections.abc import Callable

from jax.stages import Compiled


def once_a_program(ask: Callable[[Compiled], int]) -> Callable[[Compiled], int]:
    """Keep the answer on the program, so that it lives as long and no longer."""
    name = f"_jaxmm_{ask.__name__}"

    @functools.wraps(ask)
    def remembered(program: Compiled) -> int:
        if not hasattr(program, name):
            setattr(program, name, ask(program))
        return getattr(program, name)

    return remembered
