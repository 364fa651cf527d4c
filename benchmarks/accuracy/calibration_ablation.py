"""What each mechanism of `calibrate` earns: a real set that needs it, with it and without it."""

import os
import warnings

import jaxmm
from jaxmm._calibration import trust
from jaxmm._calibration.constants import SCREENING, STACKING

from ..common.datasets import add_data_argument
from ..common.reporting import command_line, load, print_table, save
from .ablation import altering, retraced, setting
from .calibration import read_sets
from .real_sets import outer_rmse

# The mechanism, how to switch it off, the set, and whether that is spoilt.
ABLATIONS = [
    ("The band ridge's refits", setting(STACKING, band_refits=0), "orange_juice", False),
    ("The later MM-Lassos", setting(STACKING, n_lassos=0), "tecator", True),
    ("Errors that grow with y", setting(STACKING, growth_margin=0), "soil_wallonia", False),
    ("The leverage factor", altering(trust, "relative", lambda x: x**0), "orange_juice", False),
    ("Loud columns kept apart", setting(SCREENING, loud=float("inf")), "beer", False),
    ("The allowance for few rows", setting(STACKING, scale_freedom=0), "octane", False),
    ("The trial of unusual rows", setting(STACKING, unusual=float("inf")), "orange_juice", False),
]


def predictions(X, y, train, inner):
    return jaxmm.calibrate(X, y, mask=train, folds=inner).predict(X)


def main() -> None:
    add_data_argument(parser := command_line(__doc__))
    args = parser.parse_args()
    path = args.results / "calibration_ablation.json"
    if not args.report:
        os.environ["JAXMM_CACHE"] = "off"
        warnings.simplefilter("ignore", jaxmm.FitWarning)
        sets, results = read_sets(args.data), {}
        for name, patch, case, spoil in ABLATIONS:
            with_it = outer_rmse(predictions, *sets[case], spoil=spoil)
            with retraced(patch):
                without = outer_rmse(predictions, *sets[case], spoil=spoil)
            results[name] = {"set": f"`{case}`" + ", spoilt" * spoil, "ratio": without / with_it}
        save(path, results)
    rows = [[name, x["set"], f"{x['ratio']:.2f}"] for name, x in load(path, required=True).items()]
    print_table("Without a mechanism, over with it", ["Mechanism", "Set", "Outer RMSE"], rows)


if __name__ == "__main__":
    main()
