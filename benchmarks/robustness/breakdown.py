"""How many bad rows a fit withstands, and whether it says so when it does not.

The measure is the test RMSE over that of a Lasso which is given only the good rows. A rerun adds
what is missing; after a change to jaxmm, pass --restart. The R packages take half a minute a data
set, so they run on the plotted designs alone.
"""

import itertools
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..common import contenders, controls, faults
from ..common.faults import KINDS, Design
from ..common.reporting import command_line, load, positive, print_table, save, save_figure
from ..common.scenarios import FIRST_SEED

SHARES = (0, 0.1, 0.2, 0.3, 0.4, 0.45)
DESIGNS = [
    Design(*shape, size, noise)
    for shape in ((100, 200), (200, 30))
    for noise in (0.01, 0.2)
    for size in (3, 10, 20)
]
PLOTTED = [DESIGNS[i] for i in (0, 4, 7, 11)]
PEERS = {"sparseLTS": "sparseLTS_low_noise", "pense": "pense"}
BROKEN = 2.0
STATUS = 1 << 20


def label(design: Design) -> str:
    return f"{design.n}×{design.p}, {design.true_columns} true, noise {design.noise:.0%}"


def cell(design: Design, kind: str, share: float, contender: str) -> str:
    """Without bad rows, and to the oracle, all kinds of fault are one."""
    kind = "any" if share == 0 or contender == "oracle" else kind
    return f"{label(design)}; {kind}; {share}; {contender}"


def measure(contender: str, data: faults.Faulty) -> list[float] | None:
    """The test RMSE, and the bits of the fit's doubts, with `STATUS` for a status."""
    warned = 0
    if contender == "oracle":
        coef = controls.lasso(data.X[data.good], data.y[data.good], span=1e-4)
    elif contender in PEERS:
        result = contenders.run(PEERS[contender], data.X, data.y, once=True)
        if "missing" in result:
            return None
        coef = np.array(result.get("coef", np.zeros(data.X.shape[1] + 1)))
    else:
        import jaxmm

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxmm.FitWarning)
            fit = jaxmm.mm_lasso(data.X, data.y)
        coef = np.append(fit.intercept, fit.coef)
        warned = int(fit.doubts) | STATUS * bool(fit.status)
    error = np.sqrt(np.mean((data.y_test - coef[0] - data.X_test @ coef[1:]) ** 2))
    return [float(f"{error:.3g}"), warned]


def run(contender: str, seeds: int, path: Path, restart: bool) -> None:
    results = {} if restart else load(path)
    designs = PLOTTED[::-1] if contender in PEERS else DESIGNS  # the quick ones first
    for seed, design, kind, share in itertools.product(range(seeds), designs, KINDS, SHARES):
        fits = results.setdefault(cell(design, kind, share, contender), [])
        if len(fits) == seed:
            found = measure(contender, faults.draw(design, kind, share, FIRST_SEED + seed))
            if found is None:
                return print(f"{contender} is not installed, and is left out.")
            fits.append(found)
            if contender in PEERS:
                save(path, results)
    save(path, results)


def ratios(results: dict, design: Design, kind: str, contender: str) -> list[np.ndarray]:
    """For each share, (seeds, 2): the error over the oracle's, and what it was warned of."""
    found = []
    for share in SHARES:
        fits, oracle = (
            np.reshape(results.get(cell(design, kind, share, name), []), (-1, 2))
            for name in (contender, "oracle")
        )
        seeds = min(len(fits), len(oracle))
        found.append(np.column_stack([fits[:seeds, 0] / oracle[:seeds, 0], fits[:seeds, 1]]))
    return found


def withstood(by_share: list[np.ndarray]) -> str:
    held = [len(fits) and np.median(fits[:, 0]) <= BROKEN for fits in by_share]
    count = [*held, False].index(False)
    return f"{SHARES[count - 1]:.0%}" if count else "none"


def plot(results: dict, path: Path) -> None:
    figure = Figure(figsize=(12, 8), layout="constrained")
    grid = figure.subplots(len(PLOTTED), len(KINDS), sharex=True, sharey="row")
    percent, lines = 100 * np.array(SHARES), {}
    for row, design in zip(grid, PLOTTED, strict=True):
        row[0].set_ylabel(label(design).replace(", noise", "\nnoise"))
        for axes, kind in zip(row, KINDS, strict=True):
            for colour, name in reversed(list(enumerate(("jaxmm", *PEERS)))):
                by_share = ratios(results, design, kind, name)
                if all(map(len, by_share)):
                    medians = [np.median(fits[:, 0]) for fits in by_share]
                    style = "o-" if name == "jaxmm" else ".--"
                    (lines[name],) = axes.semilogy(percent, medians, style, color=f"C{colour}")
            axes.axhline(1, color="grey", linewidth=0.5)
            axes.set_title(kind if design == PLOTTED[0] else "", fontsize=11)
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
    figure.supxlabel("bad rows (%)")
    figure.supylabel("test RMSE over that of a Lasso on the good rows")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, path)


def report_doubts(results: dict) -> None:
    from jaxmm import Doubt

    cells = itertools.product(DESIGNS, KINDS)
    fits = np.concatenate([x for cell in cells for x in ratios(results, *cell, "jaxmm")[1:]])
    broken, flags = fits[:, 0] > BROKEN, fits[:, 1].astype(int)
    remarks = {f"`{doubt.name}`": doubt.value for doubt in Doubt} | {"A status": STATUS}
    remarks |= {"Any": -1, "Any but `MANY_OUTLIERS`": ~Doubt.MANY_OUTLIERS.value}
    print_table(
        "How well each doubt tells broken fits from sound ones",
        ["Doubt", f"Of {broken.sum()} broken fits", f"Of {(~broken).sum()} sound ones"],
        [
            [name, *(f"{np.mean(flags[which] & bits != 0):.0%}" for which in (broken, ~broken))]
            for name, bits in remarks.items()
            if np.any(flags & bits)
        ],
    )


def report(results: dict, figures: Path) -> None:
    rows = []
    for design, name in itertools.product(DESIGNS, ("jaxmm", *PEERS)):
        by_kind = [ratios(results, design, kind, name) for kind in KINDS]
        fits = np.concatenate([fits for by_share in by_kind for fits in by_share[1:]])
        if len(fits):
            broken = fits[fits[:, 0] > BROKEN]
            warned = f"{np.count_nonzero(broken[:, 1])} of {len(broken)}" if name == "jaxmm" else ""
            rows.append([label(design), name, len(by_kind[0][0]), *map(withstood, by_kind), warned])
    print_table(
        "The largest share of bad rows withstood",
        ["Design", "Fit", "Seeds", *KINDS, "Broken fits that warn"],
        rows,
        f"A fit is broken when its error is over {BROKEN:g} times the oracle's. A share is"
        " withstood when the median fit is not broken, there and at every smaller share.",
    )
    report_doubts(results)
    plot(results, figures / "breakdown.png")


def main() -> None:
    names = ("oracle", "jaxmm", *PEERS)
    parser = command_line(__doc__, figures=True)
    parser.add_argument("--contenders", nargs="+", choices=names, default=names)
    parser.add_argument("--seeds", type=positive, default=10)
    parser.add_argument("--peer-seeds", type=positive, default=1)
    parser.add_argument("--restart", action="store_true", help="discard these contenders' results")
    args = parser.parse_args()
    paths = {name: args.results / "breakdown" / f"{name}.json" for name in names}
    for name in () if args.report else args.contenders:
        run(name, args.peer_seeds if name in PEERS else args.seeds, paths[name], args.restart)
    report({key: fits for path in paths.values() for key, fits in load(path).items()}, args.figures)


if __name__ == "__main__":
    main()
