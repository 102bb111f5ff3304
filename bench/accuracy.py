"""Compare estimators' errors with synthetic DiD's, under made-up adoption dates on real panels.

python -m bench.accuracy --data FOLDER [--cache FOLDER] [--estimators NAME ...] [--budget SECONDS]
python -m bench.accuracy --data FOLDER --large [NAME ...]
python -m bench.accuracy --speed
python -m bench.accuracy --quick

The rivals come with the extra `bench`. The tables are printed as Markdown.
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

from . import cost, large
from .draws import PUBLIC, Panel, cache_file, errors, public_panel, version
from .estimators import ESTIMATORS
from .markdown import add_write_option, duration, machine, percent, publish, table

# Each panel's errors by estimator, a row for each draw that gave an estimate.
Study = dict[str, dict[str, pd.DataFrame]]
Table = tuple[str, ...]  # its name, and its paragraphs
Summaries = dict[str, Callable[[np.ndarray], float]]
_OURS = [name for name, estimator in ESTIMATORS.items() if estimator.package == "panelgpu"]
_OF_RATIOS: Summaries = {"geometric mean": gmean, "worst": np.max}
_LARGE = [*large.PANELS, "customers"]
_FEWEST_FOR_COVERAGE = 20  # draws: with fewer, not even one miss is expected


def ratio_of_means(own: pd.Series, other: pd.Series) -> float:
    """Over the draws that both have, so that a slow estimator is compared like for like."""
    both = pd.concat([own, other], axis=1).astype(float).dropna().to_numpy()
    return both[:, 0].mean() / both[:, 1].mean() if len(both) else np.nan


def _by_panel(
    study: Study,
    measure: Callable[[pd.DataFrame, dict[str, pd.DataFrame]], float],
    text: Callable[[float], str],
    summaries: Summaries,
    without: tuple[str, ...] = (),
) -> str:
    """A row a panel, and a column for each estimator that has the measure anywhere."""
    rows = {
        panel: {ESTIMATORS[n].label: measure(found[n], found) for n in found if n not in without}
        for panel, found in study.items()
    }
    values = pd.DataFrame(rows, dtype=float).T.dropna(axis=1, how="all")
    if values.empty:
        return "No estimator that was run has this figure."
    # A column that lacks a panel gets no summary, which would not compare with the others.
    ends = {label: values.apply(lambda x, f=f: f(x.to_numpy())) for label, f in summaries.items()}
    lines = [*values.iterrows(), *((f"**{label}**", row) for label, row in ends.items())]
    return table(
        ["panel", *values.columns],
        [[label, *("" if np.isnan(x) else text(x) for x in row)] for label, row in lines],
    )


def _coverage(own: pd.DataFrame, found: dict[str, pd.DataFrame]) -> float:
    intervals = own.dropna(subset=["lower", "upper"])
    if len(intervals) < min(_FEWEST_FOR_COVERAGE, max(map(len, found.values()))):
        return np.nan
    return ((intervals.lower <= 0) & (intervals.upper >= 0)).mean()


def report(study: Study, baseline: str) -> Iterator[Table]:
    names, ratio = list(next(iter(study.values()))), "{:.2f}".format
    for name, square in [("att", lambda e: e.att**2), ("cells", lambda e: e.cell_mse)]:

        def rmse_ratio(own: pd.DataFrame, found: dict[str, pd.DataFrame], square=square) -> float:
            return ratio_of_means(square(own), square(found[baseline])) ** 0.5

        yield (
            name,
            f"RMSE of the {'ATT' if name == 'att' else name} over that of "
            f"{ESTIMATORS[baseline].label} on the same draws. Lower is better.",
            _by_panel(study, rmse_ratio, ratio, _OF_RATIOS, without=(baseline, "sdid-se")),
        )
    yield (
        "coverage",
        "The percentage of draws in which the ATT's 95% interval held the true zero. It is blank "
        f"where a rival's budget allowed fewer than {_FEWEST_FOR_COVERAGE} draws.",
        _by_panel(study, _coverage, percent, {"mean": np.mean, "lowest": np.min}),
    )
    if "factor" in names:

        def width_ratio(own: pd.DataFrame, found: dict[str, pd.DataFrame]) -> float:
            return ratio_of_means(*(e.upper - e.lower for e in (own, found["factor"])))

        yield (
            "width",
            "The ATT interval's mean width over the factor method's. Lower is better.",
            _by_panel(study, width_ratio, ratio, _OF_RATIOS, without=("factor",)),
        )
    yield (
        "time",
        f"Mean CPU time of a fit, with any tuning and any interval, on {machine()}.",
        _by_panel(study, lambda e, _: e.seconds.mean(), duration, {"geometric mean": gmean}),
        "The draws behind each figure. Figures from few draws are rough.",
        _by_panel(study, lambda e, _: len(e), "{:.0f}".format, {}),
    )


def _setting(panels: list[Panel], names: list[str]) -> Iterator[str]:
    yield (
        "In each draw a random quarter of the units get a made-up adoption date, at 70, 80 or 90% "
        "of the periods, so the true effect is zero. Panels keep their never-treated units that "
        "have every period."
    )
    yield table(
        ["panel", "units", "periods", "incomplete units left out"],
        [[panel.name, *panel.Y.shape, panel.incomplete] for panel in panels],
    )

    def release(package: str) -> str:
        return f"{package} {pg.__version__ if package == 'panelgpu' else version(package)}"

    chosen = [ESTIMATORS[name] for name in names]
    yield table(
        ["estimator", "package", "settings"],
        [[e.label, release(e.package), e.settings] for e in chosen],
    )


def compare(
    panels: list[Panel],
    names: list[str],
    baseline: str,
    cache: Path,
    draws: int,
    budget: float = np.inf,
) -> Iterator[Table]:
    """Run what the cache lacks, and give the report. Our own and the baseline get every draw."""
    study: Study = {panel.name: {} for panel in panels}
    failures = []
    for name in names:
        for panel in panels:
            limit = np.inf if name in (*_OURS, baseline) else budget
            found = errors(cache, panel, name, draws, limit)
            print(f"{name} on {panel.name}: {len(found)} draws", file=sys.stderr)
            study[panel.name][name] = found[found.failure.isna()]
            if len(failed := found.failure.dropna()):
                first = " ".join(failed.iloc[0].split())
                failures.append([panel.name, ESTIMATORS[name].label, len(failed), first])
    settings = list(_setting(panels, names))
    if failures:
        settings.append("These draws gave no estimate, and are in none of the estimator's figures.")
        settings.append(table(["panel", "estimator", "draws", "first message"], failures))
    yield "settings", *settings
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
    add("--speed", action="store_true", help="time the blend against the factor method and sdid")
    add("--quick", action="store_true", help="small simulated panels, with no rival")
    add_write_option(parser)
    args = parser.parse_args()
    if args.data is None and not (args.quick or args.speed):
        parser.error("give --data FOLDER, --speed or --quick")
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
    for name in args.estimators if args.data or args.quick else ["sdid"]:
        try:
            version(ESTIMATORS[name].package)
        except ModuleNotFoundError:
            parser.error(f"{name} needs {ESTIMATORS[name].package}: pip install '.[bench]'")
    return args


def main() -> None:
    args, parts = _arguments(), []
    # Idle BLAS threads spin, which CPU time would count.
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        if args.large:
            parts += large.report(args.data, args.large, args.draws or (2 if args.quick else 100))
        elif args.quick or args.data:
            cache, draws = args.cache or Path(scratch), args.draws or (5 if args.quick else 100)
            panels = (
                _simulated() if args.quick else [public_panel(args.data, n) for n in args.panels]
            )
            for name in args.redo:
                for panel in panels:
                    cache_file(cache, panel, name).unlink(missing_ok=True)
            parts += compare(panels, args.estimators, args.baseline, cache, draws, args.budget)
        if args.speed:
            parts.append(("cost", *cost.report(args.quick)))
    for name, *paragraphs in parts:
        publish(args.write, f"accuracy-{name}", *paragraphs)


if __name__ == "__main__":
    main()
