"""A pickle names the module of each class, so the modules of earlier releases must stay known."""

import importlib
import sys

# The first name of each pair is as released. The second holds all that a pickle can ask of it.
_MOVED = {
    "_cells.cleaned": "_estimators.cleaning",
    "_domain": "_results.domain",
    "_doubts": "_records.status",
    "_fit": "_results.fit",
    "_options": "_records.options",
    "_saving": "_files.saving",
    "_status": "_records.status",
    "_summary": "_results.summary",
}


def alias_moved_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxmm.{old}"] = importlib.import_module(f"jaxmm.{new}")
