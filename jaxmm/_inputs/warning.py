"""Warnings that point at the user's line, however deep in jaxmm they arise."""

import inspect
import warnings

from jaxmm._host.printing import printable


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxmm":
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)
