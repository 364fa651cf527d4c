"""The tests, in folders that are named after the packages of the source."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared" / "data"  # public data that the repository does not ship
