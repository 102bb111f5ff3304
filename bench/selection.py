"""The placebo study on the public panels, with adopters drawn evenly and by selection.

Run ``python -m bench.selection --data FOLDER``. It prints a Markdown table.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

import panelgpu as pg
from panelgpu._studies.backtest import DEFAULT_ESTIMATORS, ESTIMATORS, run_backtest
from panelgpu._studies.history import History
from panelgpu._studies.lottery import MODES, Mode

from . import markdown
from .draws import PUBLIC, Panel, public_panel

_HEADER = ["Adopters", "Estimator", "Draws", "ATT covers", "Lowest", "Cells cover", "Flagged"]


def study(estimators: list[str], draws: int, panel: Panel, mode: Mode) -> pd.DataFrame:
    history = History(panel.Y, *map(pd.RangeIndex, panel.Y.shape))
    with threadpool_limits(1):
        return run_backtest(history, estimators, [mode], draws).assign(panel=panel.name)


def overview(results: pd.DataFrame) -> list[list[object]]:
    """Means over the panels, and the worst of them."""
    rows = []
    for keys, x in results.groupby(["mode", "estimator"], sort=False):
        shares = [x.att_coverage.mean(), x.att_coverage.min(), x.cell_coverage.mean()]
        shares += [x.flagged.mean(), x.unflagged_misses.mean(), x.unflagged_misses.max()]
        rows.append([*keys, x.draws.min(), *map(markdown.percent, shares)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.selection", description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("--data", type=Path, help="the folder of public panels")
    source("--quick", action="store_true", help="one small simulated panel, to see that it works")
    add = parser.add_argument
    add("--draws", type=int, help="for each panel and mode (default: 100, or 2 with --quick)")
    add("--panels", nargs="+", choices=PUBLIC, default=list(PUBLIC))
    add("--estimators", nargs="+", choices=ESTIMATORS, default=list(DEFAULT_ESTIMATORS))
    add("--modes", nargs="+", choices=MODES, default=list(MODES))
    add("--processes", type=int, default=1)
    add("--csv", type=Path, help="also write every figure to this file")
    markdown.add_write_option(parser)
    args = parser.parse_args()
    if args.quick:
        panels = [Panel("simulated", pg.simulate.staggered_panel(24, 16, cohorts=2, rank=1).Y)]
    else:
        panels = [public_panel(args.data, name) for name in args.panels]
    draws = args.draws or (2 if args.quick else 100)
    work = partial(study, args.estimators, draws)
    jobs = zip(*((panel, mode) for panel in panels for mode in args.modes), strict=True)
    if args.processes > 1:
        with ProcessPoolExecutor(args.processes, get_context("spawn")) as pool:
            results = pd.concat(pool.map(work, *jobs))
    else:
        results = pd.concat(map(work, *jobs))
    if args.csv:
        results.to_csv(args.csv, index=False)
    header = [*_HEADER, "Misses without a flag", "Most"]
    caption = f"Means over {len(panels)} panels, and the worst panel:"
    markdown.publish_rows(args.write, "selection", caption, header, overview(results), keys=2)


if __name__ == "__main__":
    main()
