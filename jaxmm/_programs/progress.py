"""The progress bar, which needs tqdm."""

import contextlib
import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

from jaxmm._inputs import extras
from jaxmm._programs.notice import is_watched


def is_wanted(progress: Any) -> bool:
    """Whether to show a bar. None means: if someone can see it, and tqdm is installed."""
    if progress is not None and not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    if progress is None:
        return is_watched() and importlib.util.find_spec("tqdm") is not None
    if progress:
        extras.require("tqdm", "tqdm", "progress=True")
    return progress


@contextlib.contextmanager
def progress_bar(
    shown: bool, name: str, done: int, total: int, unit: str = "fit"
) -> Iterator[Callable[[int], Any]]:
    """A function to call with each number of units that have newly been done."""
    if not shown:
        yield lambda _: None
        return
    from tqdm import tqdm  # as text, which a notebook shows without ipywidgets

    with tqdm(desc=name, initial=done, total=total, unit=unit) as bar:
        yield bar.update
