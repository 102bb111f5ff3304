"""Compare estimators' errors with synthetic DiD's, under made-up adoption dates on real panels.

python -m bench.accuracy --data FOLDER [--cache FOLDER] [--estimators NAME ...] [--budget SECONDS]
python -m bench.accuracy --data FOLDER --large [NAME ...]
python -m bench.accuracy --quick

The rivals come with the extra `bench`. The tables are printed as Markdown. With --write, the rows
of the estimators or large panels that were run replace theirs in the manual, and the others stay.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import panelgpu as pg

from . import large
from .draws import PUBLIC, Panel, cache_file, errors, public_panel, version
from .estimators import ESTIMATORS
from .markdown import add_write_option, percent, publish_rows, table

# Each panel's errors by estimator, a row for each draw that gave an estimate.
Study = dict[str, dict[str, pd.DataFrame]]
Measure = Callable[[pd.DataFrame, dict[str, pd.DataFrame]], float]  # of one estimator among all
Summaries = dict[str, Callable[[np.ndarray], float]]
_OURS = [name for name, estimator in ESTIMATORS.items() if estimator.package == "panelgpu"]
_OF_RATIOS: Summaries = {"geometric mean": gmean, "worst": np.max}
_TABLES = ("att", "cells", "coverage", "width")
_LARGE = [*large.PANELS, "customers"]
_FEWEST_FOR_COVERAGE = 20  # draws: with fewer, not even one miss is expected


def ratio_of_means(own: pd.Series, other: pd.Series) -> float:
    """Over the draws that both have, so that a slow estimator is compared like for like."""
    both = pd.concat([own, other], axis=1).astype(float).dropna().to_numpy()
    return both[:, 0].mean() / both[:, 1].mean() if len(both) else np.nan


def _by_estimator(
    study: Study,
    measure: Measure,
    text: Callable[[float], str],
    summaries: Summaries,
    without: tuple[str, ...] = (),
) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each estimator that has the measure on any panel."""
    rows = []
    for name in (name for name in next(iter(study.values())) if name not in without):
        values = np.array([measure(found[name], found) for found in study.values()])
        if not np.isnan(values).all():
            # A row that lacks a panel gets no summary, which would not compare with the others.
            ends = [summary(values) for summary in summaries.values()]
            figures = ("" if np.isnan(x) else text(x) for x in [*ends, *values])
            rows.append([ESTIMATORS[name].label, *figures])
    return ["estimator", *summaries, *study], rows


def _coverage(own: pd.DataFrame, found: dict[str, pd.DataFrame]) -> float:
    intervals = own.dropna(subset=["lower", "upper"])
    if len(intervals) < min(_FEWEST_FOR_COVERAGE, max(map(len, found.values()))):
        return np.nan
    return ((intervals.lower <= 0) & (intervals.upper >= 0)).mean()


def report(study: Study, baseline: str) -> Iterator[large.Table]:
    ratio, label = "{:.2f}".format, ESTIMATORS[baseline].label
    for name, square in [("att", lambda e: e.att**2), ("cells", lambda e: e.cell_mse)]:

        def rmse_ratio(own: pd.DataFrame, found: dict[str, pd.DataFrame], square=square) -> float:
            return ratio_of_means(square(own), square(found[baseline])) ** 0.5

        figures = _by_estimator(study, rmse_ratio, ratio, _OF_RATIOS, (baseline, "sdid-se"))
        caption = f"RMSE of the {'ATT' if name == 'att' else name} over {label}'s:"
        yield large.Table(name, caption, *figures)
    figures = _by_estimator(study, _coverage, percent, {"mean": np.mean, "lowest": np.min})
    caption = f"Coverage of the ATT's 95% interval, blank under {_FEWEST_FOR_COVERAGE} draws:"
    yield large.Table("coverage", caption, *figures)
    if "factor" in next(iter(study.values())):

        def width_ratio(own: pd.DataFrame, found: dict[str, pd.DataFrame]) -> float:
            return ratio_of_means(*(e.upper - e.lower for e in (own, found["factor"])))

        header, rows = _by_estimator(study, width_ratio, ratio, _OF_RATIOS, ("factor",))
        caption = "Its mean width over the factor method's:"
        yield large.Table("width", caption, header[:3], [row[:3] for row in rows])


def _settings(names: list[str]) -> str:
    def release(package: str) -> str:
        return f"{package} {pg.__version__ if package == 'panelgpu' else version(package)}"

    chosen = [ESTIMATORS[name] for name in names]
    rows = [[e.label, release(e.package), e.settings] for e in chosen]
    return table(["estimator", "package", "settings"], rows)


def compare(
    panels: list[Panel],
    names: list[str],
    baseline: str,
    cache: Path,
    draws: int,
    budget: float = np.inf,
) -> Iterator[large.Table]:
    """Run what the cache lacks, and give the report. Our own and the baseline get every draw."""
    study: Study = {panel.name: {} for panel in panels}
    failures = []
    for name in names:
        for panel in panels:
            limit = np.inf if name in (*_OURS, baseline) else budget
            found = errors(cache, panel, name, draws, limit)
            progress = f"{len(found)} draws of {found.seconds.mean():.3f} CPU seconds"
            print(f"{name} on {panel.name}: {progress}", file=sys.stderr)
            study[panel.name][name] = found[found.failure.isna()]
            if len(failed := found.failure.dropna()):
                first = " ".join(failed.iloc[0].split())
                failures.append([panel.name, ESTIMATORS[name].label, len(failed), first])
    print(_settings(names), end="\n\n")
    if failures:
        print("These draws gave no estimate, and are in none of the estimator's figures.\n")
        print(table(["panel", "estimator", "draws", "first message"], failures), end="\n\n")
    yield from report(study, baseline)


def _simulated() -> list[Panel]:
    def draw(autocorrelation: float) -> np.ndarray:
        options = {"rank": 2, "fixed_effects": True, "autocorrelation": autocorrelation}
        return pg.simulate.staggered_panel(40, 20, **options).Y

    return [Panel("independent noise", draw(0.0)), Panel("persistent noise", draw(0.8))]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--data", type=Path, metavar="FOLDER", help="holds each panel as a long NAME.csv")
    add("--panels", nargs="+", choices=PUBLIC, default=list(PUBLIC), help="default: all")
    add("--estimators", nargs="+", choices=ESTIMATORS, help="default: all; sdid always runs")
    add("--draws", type=int, help="default: 100, or 5 with --quick")
    add("--cache", type=Path, metavar="FOLDER", help="keeps each draw's results for a rerun")
    add("--redo", nargs="+", choices=ESTIMATORS, default=[], help="discard their kept results")
    add(
        "--budget",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="CPU time for a rival's draws on one panel, kept ones included (default: 60); "
        "0 only reads the cache, and inf runs every draw",
    )
    add(
        "--large",
        nargs="*",
        choices=_LARGE,
        help="run the large panels instead, from NAME.npz, against plain baselines; default: all",
    )
    add("--tables", nargs="+", choices=_TABLES, help="give only these tables of the small panels")
    add("--quick", action="store_true", help="small simulated panels, with no rival")
    add_write_option(parser)
    args = parser.parse_args()
    if args.data is None and not args.quick:
        parser.error("give --data FOLDER or --quick")
    if args.data is not None and args.quick:
        parser.error("--quick simulates its panels; for a short run on --data, lower --draws")
    if args.draws is not None and args.draws < 1:
        parser.error("--draws must be at least 1")
    if args.large is not None:
        args.large, folder = args.large or _LARGE, args.data or Path()
        absent = [x for x in large.PANELS if x in args.large and not (folder / f"{x}.npz").exists()]
        if absent and not args.quick:
            parser.error(f"{folder} has no .npz file for {', '.join(absent)}; see --large")
        return args
    if args.data is not None:
        absent = [name for name in args.panels if not (args.data / f"{name}.csv").exists()]
        if absent:
            parser.error(f"{args.data} has no CSV file for {', '.join(absent)}; see --panels")
    args.baseline = "factor" if args.quick else "sdid"
    wanted = {args.baseline, *(args.estimators or (_OURS if args.quick else ESTIMATORS))}
    args.estimators = [name for name in ESTIMATORS if name in wanted]
    for name in args.estimators:
        try:
            version(ESTIMATORS[name].package)
        except ModuleNotFoundError:
            parser.error(f"{name} needs {ESTIMATORS[name].package}: pip install '.[bench]'")
    return args


def main() -> None:
    args = _arguments()
    # Idle BLAS threads spin, which CPU time would count.
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        if args.large:
            tables = large.report(args.data, args.large, args.draws or (2 if args.quick else 100))
        else:
            cache, draws = args.cache or Path(scratch), args.draws or (5 if args.quick else 100)
            panels = (
                _simulated() if args.quick else [public_panel(args.data, n) for n in args.panels]
            )
            for name in args.redo:
                for panel in panels:
                    cache_file(cache, panel, name).unlink(missing_ok=True)
            found = compare(panels, args.estimators, args.baseline, cache, draws, args.budget)
            tables = (x for x in found if x.name in (args.tables or _TABLES))
        for name, *content in tables:
            publish_rows(args.write, f"accuracy-{name}", *content)


if __name__ == "__main__":
    main()
