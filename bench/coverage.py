"""Do the intervals hold? Prints Markdown tables.

python -m bench.coverage                          # simulations
python -m bench.coverage --data FOLDER            # and the public panels in FOLDER
python -m bench.coverage my.csv --unit u --time t --outcome y [--treatment d] [--weights w]
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

import panelgpu as pg

from . import placebo, simulation, weighted
from .markdown import add_write_option, percent, publish, table

_COLUMNS = ["cells", "ATT", "period", "event", "cohort", "unit"]
_WEIGHTED = [*weighted.MODES, '"auto" added it']
_WEIGHTED_DESIGNS: dict[str, dict[str, float]] = {
    "are like the others": {},
    "drift by 0.15": {"drift": 0.15},
    "drift by 0.3": {"drift": 0.3},
    "drift by 0.6": {"drift": 0.6},
    "drift by 0.6; 10% missing": {"drift": 0.6, "holes": 0.1},
    "are quieter, power -0.5": {"power": -0.5},
    "are noisier, power 0.5": {"power": 0.5},
    "power 0.5; 10 periods": {"power": 0.5, "n_periods": 10, "rank": 1},
    "power 1; 100 x 8": {"power": 1.0, "n_units": 100, "n_periods": 8, "rank": 1},
}


def _weighted_row(draws: Iterable[weighted.Draw]) -> list[str]:
    bias, coverage, added = weighted.study(draws)
    cells = [f"{percent(c)} ({b:z.2f})" for c, b in zip(coverage, bias, strict=True)]
    return [*cells, percent(added)]


def simulated_weights(draws: int) -> str:
    rows = [
        [name, *_weighted_row(weighted.simulated(draws, **design))]
        for name, design in _WEIGHTED_DESIGNS.items()
    ]
    return table(["heavy units", *_WEIGHTED], rows)


def real_weights(panels: dict[str, tuple[np.ndarray, np.ndarray]], draws: int) -> str:
    rows = [
        [
            f"{name}, {len(Y):,} x {Y.shape[1]}",
            who,
            *_weighted_row(weighted.made_up(Y, w, draws, lean)),
        ]
        for name, (Y, w) in panels.items()
        for who, lean in (("any", 0), ("heavy", 1), ("light", -1))
    ]
    return table(["panel", "adopters", *_WEIGHTED], rows)


def simulated(draws: int) -> Iterator[tuple[str, int, str]]:
    """Each table's name, draws and text."""
    rows = [
        [
            se,
            noise,
            "yes" if fixed else "no",
            *map(percent, simulation.coverage(draws, se, noise, fixed)),
        ]
        for se, noise in simulation.CLAIMS
        for fixed in (False, True)
    ]
    yield "simulated", draws, table(["se", "noise", "fixed effects", *_COLUMNS], rows)

    rows = []
    for se, noise in (simulation.CLAIMS[0], simulation.CLAIMS[1], simulation.CLAIMS[3]):
        for name, holes in (("scattered", simulation.scattered), ("in runs", simulation.in_runs)):
            for share in (0.1, 0.25):
                *shares, ratio = simulation.with_holes(draws, se, noise, holes, share)
                rows.append([se, f"{share:.0%} {name}", *map(percent, shares), f"{ratio:.2f}"])
    yield "holes", draws, table(["se", "missing", *_COLUMNS, "RMSE / complete"], rows)

    names = ["slope, follows the factors", "slope, follows the treatment", "ATT"]
    yield "covariates", draws, table(names, [list(map(percent, simulation.with_covariates(draws)))])

    fewer, ranks = max(1, draws // 10), range(1, 7)
    found = [percent(simulation.rank_found(fewer, rank)) for rank in ranks]
    yield "rank", fewer, table(["planted rank", *map(str, ranks)], [["found, % of draws", *found]])

    slopes = (0.0, 0.1, 0.2)
    rows = [
        [noise, *(percent(simulation.pretrend_rejections(draws, noise, slope)) for slope in slopes)]
        for noise in ("equal", "unequal, AR(1) 0.7")
    ]
    header = ["pre-trend check rejects, %", *(f"drift {slope}" for slope in slopes)]
    yield "pretrend", draws, table(header, rows)
    yield "simulated-weights", draws, simulated_weights(draws)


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
    parser.add_argument(
        "--simulations", type=int, default=400, help="draws for each simulation; 0 skips them"
    )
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
                print(f"\n{real_weights({args.csv.stem: panel}, args.draws)}")
        except (OSError, KeyError, ValueError) as error:
            parser.exit(1, f"Cannot study {args.csv}: {type(error).__name__}: {error}\n")
        return

    def report(name: str, draws: int, text: str) -> None:
        publish(args.write, f"coverage-{name}", f"From {draws} draws:", text)

    if args.data is not None:
        panels = {
            name: placebo.never_treated(args.data / f"{name}.csv", *columns)
            for name, columns in placebo.PUBLIC.items()
        }
        report("real", args.draws, real(panels, args.draws, with_att=False))
        with_weights = {
            name: weighted.read(args.data / f"{name}.csv", *columns)
            for name, columns in weighted.PUBLIC.items()
        }
        report("real-weights", args.draws, real_weights(with_weights, args.draws))
    for found in simulated(args.simulations) if args.simulations else ():
        report(*found)


if __name__ == "__main__":
    main()
