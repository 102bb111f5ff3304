"""Every option of the command line, once: where it applies, how it is read, and its help."""

import argparse
import enum
from pathlib import Path
from typing import Any

from panelgpu._cli import values

DENSE = ("counterfactual", "effect", "std_error")


class Use(enum.Flag):
    """``fit`` on a table or on an array, or one of the studies."""

    TABLE = enum.auto()
    ARRAY = enum.auto()
    POWER = enum.auto()
    BACKTEST = enum.auto()


TABLE, ARRAY, POWER, BACKTEST = Use
FIT, STUDY = TABLE | ARRAY, POWER | BACKTEST
TABLES, MODEL, ALL = TABLE | STUDY, FIT | POWER, FIT | STUDY


class Flag:
    """An option as its help shows it, with any further keywords of ``add_argument``.

    ``--name`` alone is a switch, ``--name X`` takes text, ``--name X ...`` one word or more, and
    ``--name a|b`` one of these. N is a whole number from 1 up, and FILE a path. Of the flags with
    the same ``either``, only one may be given.
    """

    def __init__(self, usage: str, use: Use, help: str, either: str = "", **how: Any) -> None:
        self.name, *words = usage.split()
        self.use, self.either, self.dest = use, either, self.name[2:].replace("-", "_")
        self.how: dict[str, Any] = {"help": help}
        if not words:
            self.how["action"] = "store_true"
        elif "|" in words[0]:
            self.how["choices"] = words[0].split("|")
        else:
            kind = {"N": values.positive, "FILE": Path}.get(words[0], values.text)
            self.how |= {"metavar": words[0], "type": kind}
        if "..." in words:
            self.how |= {"nargs": "+", "action": "extend"}
        self.how |= how


_ON_OFF = argparse.BooleanOptionalAction
_WINDOW: dict[str, Any] = {"nargs": "+", "metavar": ("FIRST", "LAST")}

_COLUMNS = (
    Flag("--outcome Y", TABLES, "the outcome"),
    Flag("--unit U", TABLES, "the unit's name"),
    Flag("--time T", TABLES, "the period"),
    Flag("--wide", TABLES, "a column a period, with --unit; or a column a unit, with --time"),
    Flag("--treatment D", ALL, "0/1, true/false or yes/no", "design"),
    Flag("--adoption G", ALL, "the unit's first treated period", "design"),
    Flag(
        "--adoption-file FILE",
        TABLES,
        "a unit and its date a row; other units are never treated",
        "design",
    ),
    Flag("--weights W", ALL, "weights for the averages"),
    Flag(
        "--covariates X ...",
        FIT,
        "covariates, with blanks or commas between them",
        type=values.names,
    ),
    Flag(
        "--covariate X",
        FIT,
        "one covariate, whose name may hold a comma",
        type=lambda name: [values.text(name)],
        action="append",
        dest="covariates",
    ),
    Flag(
        "--unit-covariates Z ...",
        FIT,
        "traits that do not change over time; each gets a path of its own",
        action=values.Names,
    ),
    Flag("--cluster C", ALL, "groups of units that share shocks"),
)
_ROWS = (
    Flag("--exclude UNIT ...", TABLES, "units to leave out, such as World or 'EU*'"),
    Flag(
        "--where COLUMN=VALUE",
        TABLES,
        "keep only these rows, as of one series among several",
        type=values.condition,
        action="append",
    ),
    Flag(
        "--absent missing|zero",
        TABLES,
        "the outcome where a unit has no row for a period (default: missing)",
    ),
    Flag("--aggregate sum|mean|count", TABLE, "how to combine several rows of a unit and period"),
    Flag("--freq ALIAS", TABLE, "put time stamps in periods: h, D, W, M, Q or Y"),
)
_DESIGN = (
    Flag("--never VALUE", ALL, "the adoption value that means never"),
    Flag("--anticipation N", FIT, "adopt N periods earlier", type=values.count, default=0),
    Flag(
        "--reversals error|absorb|while_on",
        TABLE,
        "if treatment switches off: stop (default), count the unit as exposed from then on, "
        "or average only while it is on",
    ),
    Flag("--time-format FORMAT", TABLES, "how dates are written: %%d/%%m/%%Y"),
)
_TEST = (
    Flag("--treated UNIT ...", POWER, "the units to treat", "units"),
    Flag("--n-treated N", POWER, "search for sets of N units or clusters", "units"),
    Flag(
        "--periods N ...",
        POWER,
        "how many periods the test may last",
        type=values.durations,
        required=True,
    ),
    Flag("--power P", POWER, "the chance to detect (default: 0.8)", type=values.share),
    Flag("--eligible UNIT ...", POWER, "the only units that a set may hold"),
    Flag("--candidates N", POWER, "sets to rank (default: 1000)"),
    Flag("--top N", POWER, "best sets to check and list (default: 5)"),
    Flag("--relative", POWER, "rank by the mde as a share of the baseline"),
)
_DRAWS = (
    Flag(
        "--estimators factor|blend|blend_no_fixed_effects|did ...",
        BACKTEST,
        "any of %(choices)s (default: all but did)",
        metavar="NAME",
    ),
    Flag(
        "--modes even|level|trend|dip|hidden ...",
        BACKTEST,
        "how adopters are drawn: %(choices)s (default: all)",
        metavar="MODE",
    ),
    Flag("--draws N", BACKTEST, "for each mode (default: 100)"),
)
_MODEL = (
    Flag(
        "--method factor|blend",
        MODEL,
        "the paper's forecast (default), or a blend that is more accurate on real panels",
    ),
    Flag("--rank R", MODEL, "number of factors (default: auto)", type=values.rank, default="auto"),
    Flag(
        "--fixed-effects",
        MODEL,
        "unit and period effects (default: with them)",
        action=_ON_OFF,
        default=True,
    ),
    Flag(
        "--weight-trend",
        MODEL,
        "let heavy units follow a path of their own (default: if the controls show one)",
        action=_ON_OFF,
        default="auto",
    ),
    Flag(
        "--se placebo|heteroskedastic|homoskedastic",
        FIT,
        "kind of standard error (default: placebo)",
        default="placebo",
    ),
    Flag("--alpha A", ALL, "0.05 (default) gives 95%% intervals", type=values.share, default=0.05),
    Flag("--svd auto|exact|gram|randomized", FIT, "SVD route"),
    Flag("--device DEVICE", FIT, "cpu, cuda, cuda:1 or auto"),
    Flag("--memory-limit SIZE", FIT, "work within this much memory, such as 2GB"),
    Flag("--seed SEED", ALL, "seed of the randomized route, and of any draws", type=values.count),
)
# These are keywords of `att`.
AVERAGES = (
    Flag(
        "--by KEY ...",
        FIT,
        "event, period, cohort, unit or any column; several give a row a combination",
        action=values.Names,
    ),
    Flag("--events E", FIT, "only these event times, as in 0 4", action=values.Events, **_WINDOW),
    Flag(
        "--periods P", FIT, "only these periods, as in 2015 2019", action=values.Window, **_WINDOW
    ),
    Flag("--total", FIT, "sums of the effects, not means"),
    Flag("--cumulative", FIT, "running sums along event or period"),
    Flag("--relative", FIT, "the effect over the counterfactual: 0.05 is 5%%"),
    Flag("--versus GROUP", FIT, "differences from this group of --by"),
    Flag("--simultaneous", FIT, "intervals that hold for all rows at once"),
    Flag("--balanced", FIT, "only the units seen at all of those event times"),
)
_CHECKS = (
    Flag(
        "--pretrend-periods N",
        FIT,
        "hold out N periods in the pre-trend check (default: chosen from the design)",
    ),
    Flag("--compare", FIT, "give the ATT under five estimators"),
    Flag(
        "--sensitivity M",
        FIT,
        "bound the effect, within any --events, if the bias moves by M times its largest move "
        "before adoption (default: 0 0.5 1 2)",
        type=float,
        nargs="*",
    ),
)
_OUTPUT = (
    Flag("--json", ALL, "print JSON instead of text"),
    Flag("--out DIR", FIT, "write tables and plots to this folder", type=values.folder),
    Flag("--cells csv|parquet", TABLE, "format of the cells in DIR (default: csv)"),
    Flag("--tables csv|parquet", TABLE, "the same for all tables by unit or by cell"),
    Flag("--pre-fit", TABLE, "add each pre-period's observed and fitted value to DIR"),
    Flag("--all-plots", TABLE, "add plots of the gap, raw paths and weights to DIR"),
    Flag("--no-plots", FIT, "leave the plots out of DIR"),
    Flag("--csv FILE", STUDY, "also write the table to this file"),
    Flag("--plot FILE", POWER, "draw it in this .png, .svg or .pdf file"),
    Flag("--no-progress", ALL, "show no progress bars", action="store_false", dest="progress"),
)
_READING = (
    Flag("--encoding NAME", TABLES, "such as cp1251 or cp932"),
    Flag("--separator CHAR", TABLES, "one character, tab or space", type=values.separator),
    Flag("--decimal {point,comma}", TABLES, "the decimal mark", type=values.decimal),
    Flag("--na VALUE", TABLES, "one more mark for missing", action="append"),
    Flag("--sheet NAME", TABLES, "the workbook's sheet, or the R file's data frame"),
)
_ARRAYS = (
    Flag(
        "--scheduler NAME",
        ARRAY,
        "run on Dask: threads, processes, synchronous, or an address such as tcp://host:8786",
        type=values.scheduler,
    ),
    Flag("--missing error|fill", ARRAY, "untreated NaN cells (default: error)"),
    Flag(
        "--dense WHAT",
        ARRAY,
        f"write N x T results to DIR as .npy: any of {', '.join(DENSE)} (default: all)",
        nargs="*",
        choices=DENSE,
    ),
)
GROUPS = {
    "columns": _COLUMNS,
    "rows": _ROWS,
    "design": _DESIGN,
    "the test": _TEST,
    "the study": _DRAWS,
    "model": _MODEL,
    "averages (together they ask for one more table)": AVERAGES,
    "checks": _CHECKS,
    "output": _OUTPUT,
    "reading tables (found from the file by default)": _READING,
    "arrays on disk (D, G, W, X, Z and C then name files)": _ARRAYS,
}
