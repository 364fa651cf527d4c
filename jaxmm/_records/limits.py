"""The largest counts that a call or a file may ask for. docs/inputs.md has them in a table.

Each is far above real use, and is there to catch a slip before it takes the memory.
"""

FOLDS = 10_000
REPEATS = 1_000
LAMS = 10_000
CROSS_VALIDATED_FITS = 250_000  # folds × repeats × values of λ
STARTS = 100_000
PRETREATMENTS = 32
SUBSAMPLES = 100_000
DATA_SETS = 10_000_000
# jaxmm writes its files uncompressed, but a user may have packed them again.
UNPACKED_BYTES, UNPACKING_FACTOR = 2**27, 100


def check(count: int, most: int, name: str) -> None:
    if count > most:
        raise ValueError(f"{name} must be at most {most:,}, not {count:,}.")
