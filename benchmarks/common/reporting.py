"""What every benchmark shares: its command line, its saved results and its Markdown tables."""

import argparse
import json
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results"
FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def command_line(description: str, *, figures: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--report", action="store_true", help="only print the saved results")
    parser.add_argument("--results", type=Path, default=RESULTS, help="folder of saved results")
    if figures:
        parser.add_argument("--figures", type=Path, default=FIGURES, help="folder for the plot")
    return parser


def positive(text: str) -> int:
    """An argparse type for counts."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def load(path: Path, *, required: bool = False) -> dict:
    """The results saved at `path`; none, if there is no such file and it is not required."""
    if path.exists():
        return json.loads(path.read_text())
    if required:
        raise SystemExit(f"No results at {path}: run the benchmark without --report first.")
    return {}


def save(path: Path, results: dict) -> None:
    """Write one entry a line, atomically, so that an interrupted run loses nothing."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in results.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    draft.replace(path)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence], note: str = ""):
    lines = [f"### {title}\n", "| " + " | ".join(header) + " |", "|---" * len(header) + "|"]
    lines += ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    text, encoding = "\n".join([*lines, f"\n{note}\n" if note else ""]), sys.stdout.encoding
    print(text.encode(encoding, "backslashreplace").decode(encoding) if encoding else text)


def rounded(value: float) -> str:
    """Three significant digits, never in exponent notation."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1000 * seconds)} ms"


def save_figure(figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
