"""How far `mm_lasso` depends on its key, and how often its path stops in a poor local minimum."""

from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import jaxmm

from .datasets import SPECTRA, add_data_argument, outer_folds, read_spectra
from .losses import rho
from .reporting import command_line, load, positive, print_table, rounded, save
from .scenarios import FIRST_SEED, SCENARIOS, sample

OUTLIER = 5.0
MARGIN = 1e-3  # a solution is beaten by one whose objective is lower by this share


def variants() -> dict[str, dict]:
    exchange = not jaxmm.Options().exchange
    return {
        "default": {},
        "repeats=3": {"repeats": 3},
        "Options.paper()": {"options": jaxmm.Options.paper()},
        f"Options(exchange={exchange})": {"options": jaxmm.Options(exchange=exchange)},
    }


def problems(case: str, count: int, folder: Path) -> list[tuple[np.ndarray, ...]]:
    """(X, y, X_test, y_test): outer folds of spectra, or samples, every other one contaminated."""
    if case in SPECTRA:
        X, y = read_spectra(case, folder)
        tests = [outer_folds(len(y), split) == 0 for split in range(count)]
        return [(X[~test], y[~test], X[test], y[test]) for test in tests]
    outliers = [OUTLIER if i % 2 else None for i in range(count)]
    return [sample(int(case), FIRST_SEED + i, outlier=y0)[:4] for i, y0 in enumerate(outliers)]


def beaten(fit, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each λ of the path: is a neighbouring λ's solution better there than its own?"""
    path = fit.path
    lams, coefs, intercepts = map(np.float64, (path.lams, path.coefs, path.intercepts))
    residuals = y - intercepts[:, None] - coefs @ X.T
    loss = rho(residuals / float(fit.scale), float(fit.c1)).sum(axis=1)
    penalty = np.abs(coefs * np.asarray(fit.column_scales)).sum(axis=1)
    objective = loss + lams[:, None] * penalty  # [λ, solution]
    previous, following = np.diag(objective, -1), np.diag(objective, 1)
    neighbours = np.minimum(np.r_[np.inf, previous], np.r_[following, np.inf])
    return neighbours < (1 - MARGIN) * np.diag(objective)


def measure(problem: tuple[np.ndarray, ...], keys: int, keywords: dict) -> list[float]:
    """Spread of log λ, spread of the predictions over their error, and the share beaten."""
    X, y, X_test, y_test = problem
    fits = [
        jaxmm.mm_lasso(np.float32(X), np.float32(y), key=jax.random.key(i), **keywords)
        for i in range(keys)
    ]
    lams = np.array([float(fit.lam) for fit in fits])
    predictions = np.array([fit.predict(X_test) for fit in fits], float)
    movement = np.median(predictions.std(axis=0, ddof=1))
    error = 1.4826 * np.median(np.abs(y_test - predictions))
    return [
        np.log(lams).std(ddof=1) if lams.all() else np.inf,
        movement / error,
        np.mean([beaten(fit, X, y) for fit in fits]),
    ]


def report(results: dict) -> None:
    rows = [
        [
            f"Scenario {case}" if case.isdigit() else case,
            variant if variant == "default" else f"`{variant}`",
            f"{result['samples']} × {result['keys']}",
            rounded(result["log_lam"]),
            f"{result['predictions']:.1%}",
            f"{result['beaten']:.2%}",
        ]
        for case, by_variant in results.items()
        for variant, result in by_variant.items()
    ]
    print_table(
        "Stability of `mm_lasso`",
        ["Case", "Settings", "Data sets × keys", "SD of log λ", "SD of a prediction", "Beaten"],
        rows,
        "Standard deviations are between keys, averaged over the data sets. That of a prediction "
        "is the median over the test rows, as a share of the test error (normalised median "
        "absolute residual). Beaten: the share of points on the path where a neighbouring λ's "
        f"solution has an objective more than {MARGIN:.1%} lower. In the scenarios, every other "
        f"data set has outliers of size {OUTLIER:g}.",
    )


def main() -> None:
    parser = command_line(__doc__)
    add_data_argument(parser)
    cases = [*map(str, SCENARIOS), *SPECTRA]
    parser.add_argument("--cases", nargs="+", choices=cases, default=["4", "5", "gasoline"])
    parser.add_argument("--samples", type=positive, default=4, help="data sets a case")
    parser.add_argument("--keys", type=int, default=6)
    args = parser.parse_args()
    if args.keys < 2:
        parser.error("--keys must be at least 2")
    path = args.results / "stability.json"
    results = load(path, required=args.report)
    for case in () if args.report else args.cases:
        data, results[case] = problems(case, args.samples, args.data), {}
        for variant, keywords in tqdm(variants().items(), desc=case):
            means = np.mean([measure(problem, args.keys, keywords) for problem in data], axis=0)
            result = dict(zip(["log_lam", "predictions", "beaten"], means.tolist(), strict=True))
            results[case][variant] = result | {"samples": args.samples, "keys": args.keys}
        save(path, results)
    report(results)


if __name__ == "__main__":
    main()
