"""What jaxmm says while it works: warnings, notices, progress and missing packages."""

import contextlib
import importlib.util
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

_LINE = (
    "jaxmm is compiling its code for this problem, which can take half a minute. To hide this"
    " message, set the environment variable JAXMM_QUIET=1."
)


def printable(text: str) -> str:
    """`text`, with an escape for each character that standard output would raise on.

    Our own words are ASCII, but the user's names may be anything.
    """
    encoding = getattr(sys.stdout, "encoding", None)
    encoding = encoding if isinstance(encoding, str) else "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxmm":
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


def require_package(module: str, distribution: str, needed_by: str) -> None:
    """Raise, with the install command, unless the top-level `module` can be found."""
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{needed_by} needs {distribution}. Install it with: pip install {distribution}",
            name=module,
        )


def is_watched() -> bool:
    """Whether we run in a terminal or a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def is_quiet() -> bool:
    return os.environ.get("JAXMM_QUIET", "").strip().lower() not in ("", "0", "false", "no")


def announce() -> None:
    if is_watched() and not is_quiet():
        # tqdm, if it is in use, must first take its bars off the line.
        write = sys.modules["tqdm"].tqdm.write if sys.modules.get("tqdm") else print
        write(_LINE, file=sys.stderr)
        sys.stderr.flush()


def wants_progress(progress: Any) -> bool:
    """Whether to show a bar. None means: if someone can see it, and tqdm is installed."""
    if progress is not None and not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    if progress is None:
        return is_watched() and importlib.util.find_spec("tqdm") is not None
    if progress:
        require_package("tqdm", "tqdm", "progress=True")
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
