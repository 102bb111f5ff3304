"""Do the intervals hold? Prints Markdown tables.

python -m bench.coverage                          # simulations
python -m bench.coverage --data FOLDER            # and the public panels in FOLDER
python -m bench.coverage --only holes weights     # some of those
python -m bench.coverage my.csv --unit u --time t --outcome y [--treatment d] [--weights w]
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import panelgpu as pg

from . import placebo, simulation, weighted
from .markdown import add_write_option, percent, publish, publish_rows, table

_PARTS = ["real", "real-weights", "simulated", "holes", "covariates", "pretrend", "weights"]
_WEIGHTED = ["design", "draws", *weighted.MODES, '"auto" added it']
_WEIGHTED_DESIGNS: dict[str, dict[str, float]] = {
    "no trend": {},
    "drift 0.15": {"drift": 0.15},
    "drift 0.6; 10% missing": {"drift": 0.6, "holes": 0.1},
    "power 0.5": {"power": 0.5},
    "power 1; 100 x 8": {"power": 1.0, "n_units": 100, "n_periods": 8, "rank": 1},
}
Rows = list[list[object]]


def _weighted_row(draws: Iterable[weighted.Draw]) -> list[str]:
    bias, coverage, added = weighted.study(draws)
    cells = [f"{percent(c)} ({b:z.2f})" for c, b in zip(coverage, bias, strict=True)]
    return [*cells, percent(added)]


def simulated_weights(draws: int) -> Rows:
    return [
        [name, draws, *_weighted_row(weighted.simulated(draws, **design))]
        for name, design in _WEIGHTED_DESIGNS.items()
    ]


def real_weights(panels: dict[str, tuple[np.ndarray, np.ndarray]], draws: int) -> Rows:
    return [
        [f"{name}, {who}", draws, *_weighted_row(weighted.made_up(Y, w, draws, lean))]
        for name, (Y, w) in panels.items()
        for who, lean in (("any", 0), ("heavy", 1), ("light", -1))
    ]


def _shares(found: np.ndarray) -> list[str]:
    """Of cells, of the ATT, and the lowest of the other groupings."""
    return [percent(x) for x in (*found[:2], found[2:].min())]


def complete(draws: int) -> Rows:
    return [
        [se, noise, name, draws, *_shares(simulation.coverage(draws, se, noise, fixed))]
        for se, noise in simulation.CLAIMS
        for name, fixed in (("no FE", False), ("FE", True))
    ]


def with_holes(draws: int) -> Rows:
    """A quarter of the untreated cells are missing. Each kind of error has its hardest noise."""
    return [
        [se, noise, name, draws, *_shares(simulation.with_holes(draws, se, noise, holes, 0.25))]
        for se, noise in dict(simulation.CLAIMS).items()
        for name, holes in (("scattered", simulation.scattered), ("runs", simulation.in_runs))
    ]


def covariates(draws: int) -> str:
    names = ["slope, follows the factors", "slope, follows the treatment", "ATT"]
    return table(names, [list(map(percent, simulation.with_covariates(draws)))])


def pretrend(draws: int) -> str:
    slopes = (0.0, 0.1, 0.2)
    rows = [
        [noise, *(percent(simulation.pretrend_rejections(draws, noise, slope)) for slope in slopes)]
        for noise in ("equal", "unequal, AR(1) 0.7")
    ]
    return table(["pre-trend check rejects, %", *(f"drift {slope}" for slope in slopes)], rows)


def real(panels: dict[str, tuple[np.ndarray, int]], draws: int, with_att: bool = True) -> str:
    """`bench.accuracy` has the ATT's coverage on the public panels, beside that of rivals."""
    rows, outcomes = [], []
    for name, (Y, incomplete) in panels.items():
        outcomes.append(o := placebo.study(Y, draws))
        size = f"{Y.shape[0]} x {Y.shape[1]}" + (
            f" ({incomplete} incomplete left out)" * bool(incomplete)
        )
        shares = map(percent, (o.cells, o.att, o.paper_cells, o.paper_att))
        rows.append([name, size, *shares, f"{o.rmse_ratio:.2f}", f"{o.mean_rank:.1f}"])
    if len(rows) > 1:
        means = np.mean([(o.cells, o.att, o.paper_cells, o.paper_att) for o in outcomes], axis=0)
        ratio = np.exp(np.mean(np.log([o.rmse_ratio for o in outcomes])))
        rows.append(["mean", "", *map(percent, means), f"{ratio:.2f} (geometric)", ""])
    header = ["panel", "never treated", "cells", "ATT", "paper's cells", "paper's ATT"]
    lines = [[*header, "RMSE / rank 0", "mean rank"], *rows]
    if not with_att:
        column = header.index("ATT")
        lines = [line[:column] + line[column + 1 :] for line in lines]
    return table(lines[0], lines[1:])


def _publish(part: str, draws: int, args: argparse.Namespace) -> None:
    def read(reader: Callable[..., Any], columns: dict[str, tuple]) -> dict[str, Any]:
        return {name: reader(args.data / f"{name}.csv", *x) for name, x in columns.items()}

    if part in ("simulated", "holes"):
        header = ["se", "noise", "design", "draws", "cells", "ATT", "lowest other"]
        rows = complete(draws) if part == "simulated" else with_holes(draws)
        publish_rows(args.write, "coverage-simulated", "Coverage:", header, rows, keys=3)
    elif part in ("weights", "real-weights"):
        if part == "weights":
            rows = simulated_weights(draws)
        else:
            rows = real_weights(read(weighted.read, weighted.PUBLIC), draws)
        caption = "Coverage, and in brackets the mean weighted ATT, whose truth is 0:"
        publish_rows(args.write, "coverage-weights", caption, _WEIGHTED, rows)
    else:
        if part == "real":
            text = real(read(placebo.never_treated, placebo.PUBLIC), draws, with_att=False)
        else:
            text = covariates(draws) if part == "covariates" else pretrend(draws)
        publish(args.write, f"coverage-{part}", f"From {draws} draws:", text)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("csv", nargs="?", type=Path, help="a long CSV; run the study on it alone")
    for name in ("unit", "time", "outcome"):
        parser.add_argument(f"--{name}", help=f"its {name} column")
    parser.add_argument(
        "--treatment", help="its 0/1 column; units that are ever treated are left out"
    )
    parser.add_argument("--weights", help="its weights column; adds a study of the weighted ATT")
    public = ", ".join(placebo.PUBLIC | weighted.PUBLIC)
    parser.add_argument("--data", type=Path, help=f"a folder with {public} as .csv")
    parser.add_argument("--draws", type=int, default=200, help="for each real panel")
    parser.add_argument("--simulations", type=int, default=400, help="draws for each simulation")
    parser.add_argument("--only", nargs="+", choices=_PARTS, help="default: all that can run")
    add_write_option(parser)
    args = parser.parse_args()
    # These are part of the method under study.
    for expected in (pg.RankWarning, pg.ExtrapolationWarning, pg.InfluenceWarning):
        warnings.simplefilter("ignore", expected)
    if args.csv is not None:
        if None in (args.unit, args.time, args.outcome):
            parser.error("a CSV needs --unit, --time and --outcome")
        try:
            source = args.csv, args.unit, args.time, args.outcome, args.treatment
            print(real({args.csv.stem: placebo.never_treated(*source)}, args.draws))
            if args.weights is not None:
                panel = weighted.read(*source, args.weights)
                print(f"\n{table(_WEIGHTED, real_weights({args.csv.stem: panel}, args.draws))}")
        except (OSError, KeyError, ValueError) as error:
            parser.exit(1, f"Cannot study {args.csv}: {type(error).__name__}: {error}\n")
        return
    for part in args.only or [x for x in _PARTS if args.data or not x.startswith("real")]:
        if not part.startswith("real"):
            _publish(part, args.simulations, args)
        elif args.data is None:
            parser.error(f"{part} needs --data")
        else:
            _publish(part, args.draws, args)


if __name__ == "__main__":
    main()
