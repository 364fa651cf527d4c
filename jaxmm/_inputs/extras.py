"""The message for an optional dependency that is not installed."""

import importlib.util


def require(module: str, distribution: str, needed_by: str) -> None:
    """Raise, with the install command, unless the top-level `module` can be found."""
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{needed_by} needs {distribution}. Install it with: pip install {distribution}",
            name=module,
        )
