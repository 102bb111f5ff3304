"""Time the analysis that people run: on tidy and untidy panels, and beside other packages.

    python -m bench.analysis [PART ...] [--against FOLDER] [--panel FILE] [--quick] [--write]

It prints a Markdown table for each part, and takes about six minutes for all. Rivals that are not
installed are left out.
"""

import argparse
import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import panelgpu as pg

from . import rivals
from .cases import DEFAULTS, UNTIDY, Analysis, Shape, long_table, untidy
from .markdown import add_write_option, duration, machine, publish, table
from .memory import peak_bytes

_FULL = {
    "large": Shape(1_000_000, 120, 60, 5),
    "untidy": Shape(300_000, 120, 30),
    "daily": Shape(20_000, 730, 365),
    "table": Shape(20_000, 120, 30),
    "small": Shape(50, 30, 5),
}
_QUICK = {name: Shape(300, 30, 4) for name in _FULL}
_PATIENCE = 20  # seconds, for a rival on one table
_METHODS = ("factor", "blend")
_EVENT = 'fit and `att(by="event")`'


def _seconds(work: Callable[[Any], object], prepare: Callable[[], Any] = lambda: None) -> float:
    """The fastest of up to five runs, as far as three seconds allow."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 3:
        prepared, start = prepare(), time.perf_counter()
        work(prepared)
        times.append(time.perf_counter() - start)
    return min(times)


def _array_jobs(shape: Shape, everything: bool) -> dict[str, float]:
    panel = shape.panel()

    def fit(**method: Any) -> pg.Fit:
        return pg.staggered(panel.Y, panel.adoption, **DEFAULTS, **method)

    jobs = {
        "the plain fit": _seconds(lambda _: pg.staggered(panel.Y, panel.adoption, shape.rank)),
        _EVENT: _seconds(lambda _: fit().att("event")),
    }
    for name in ("att", "significant", "pretrend") if everything else ():
        jobs[f"`{name}()`"] = _seconds(getattr(pg.Fit, name), fit)
    if everything:
        jobs["`pretrend(periods=3)`"] = _seconds(lambda x: x.pretrend(periods=3), fit)
    jobs[f"the blend: {_EVENT}"] = _seconds(lambda _: fit(method="blend").att("event"))
    return jobs


def _command_jobs(shape: Shape) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        long_table(shape.panel()).to_csv(path := Path(folder) / "panel.csv", index=False)
        command = [sys.executable, "-P", "-m", "panelgpu", "fit", str(path), "--outcome", "y"]
        command += ["--unit", "unit", "--time", "time", "--treatment", "d"]

        def run(*flags: str) -> float:
            return _seconds(
                lambda _: subprocess.run([*command, *flags], check=True, capture_output=True)
            )

        return {"`panelgpu fit`": run(), "`panelgpu fit --out`": run("--out", f"{folder}/out")}


def _analysis(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    jobs = {x: _array_jobs(shapes[x], x == "large") for x in ("large", "daily", "small")}
    jobs["table"] = _command_jobs(shapes["table"])
    rows = [[shapes[x].describe(), job, duration(t)] for x in jobs for job, t in jobs[x].items()]
    method = f"Each job's fastest of up to five runs, on {machine()}."
    publish(args.write, "speed-analysis", method, table(["panel", "work", "time"], rows))


def _untidy_times(shape: Shape, blend_too: bool) -> dict[str, dict[str, float]]:
    """Seconds by method and kind, for whichever panelgpu is first on the path."""
    panel, found = shape.panel(), {method: {} for method in _METHODS}
    for kind in UNTIDY:
        case = untidy(panel, kind)
        for method in _METHODS if blend_too or kind == "clean" else _METHODS[:1]:
            found[method][kind] = _seconds(lambda _: case.run(method=method))  # noqa: B023
    return found


def _untidy(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    times = _untidy_times(shapes["untidy"], blend_too=True)
    rows = [
        [name, *(f"{duration(t[kind])} ({t[kind] / t['clean']:.1f})" for t in times.values())]
        for kind, name in UNTIDY.items()
    ]
    method = (
        f"The {_EVENT} on {shapes['untidy'].describe()}, rows shuffled, on {machine()}. In "
        "brackets is the time over the first row's."
    )
    publish(args.write, "speed-untidy", method, table(["the panel has", *_METHODS], rows))
    if args.against is None:
        return
    command = [sys.executable, "-P", "-m", "bench.analysis", "--measure", *["--quick"] * args.quick]
    with tempfile.TemporaryDirectory() as folder:  # so that it runs this benchmark, not its own
        (Path(folder) / "panelgpu").symlink_to(args.against.resolve() / "panelgpu")
        path = os.pathsep.join([folder, str(Path(__file__).parents[1])])
        other = json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))
    rows = [
        [UNTIDY[kind], method, duration(theirs), f"{times[method][kind] / theirs:.2f}"]
        for method in _METHODS
        for kind, theirs in other[method].items()
    ]
    print(table(["the panel has", "method", str(args.against), "our time over that"], rows), "\n")


def _lottery(path: Path) -> Analysis:
    """The first array of an .npz file, with three units in ten adopting in its last third."""
    Y, rng = next(iter(np.load(path).values())).astype(float), np.random.default_rng(0)
    n_units, n_periods = Y.shape
    dates = rng.choice(np.arange(8, 12) * n_periods // 12, n_units)
    adoption = np.where(rng.random(n_units) < 0.3, dates, n_periods)
    seen = np.any(np.isfinite(Y) & (np.arange(n_periods) < adoption[:, None]), axis=1)
    return Analysis(Y[seen], adoption[seen], {"missing": "fill"})


def _limits(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    def row(name: str, base: str, work: Callable[[], object], other: Callable[[], object]) -> list:
        seconds, usual = _seconds(lambda _: work()), _seconds(lambda _: other())
        return [name, duration(seconds), base, f"{seconds / usual:.1f}"]

    shape = shapes["untidy"]
    case, rows = untidy(shape.panel(), "clean"), []
    fit = _seconds(lambda _: case.run())
    compare = _seconds(pg.Fit.compare, case.fit)
    rows.append(
        [f"`compare()`, {shape.describe()}", duration(compare), _EVENT, f"{compare / fit:.1f}"]
    )
    few, many = (
        untidy(replace(shape, n_units=shape.n_units * x).panel(), "holes") for x in (1, 10)
    )
    base = f"a tenth of the rows, and {peak_bytes(many.run) / peak_bytes(few.run):.1f} in memory"
    rows.append(row(f"{len(many.Y):,} rows, {UNTIDY['holes']}", base, many.run, few.run))
    del few, many
    daily = untidy(shapes["daily"].panel(), "clean")
    limited = partial(daily.run, memory_limit="400MB")
    name = f"{shapes['daily'].describe()} within 400 MB (peak {peak_bytes(limited) / 1e6:.0f} MB)"
    rows.append(row(name, "no limit", limited, daily.run))
    if args.panel is not None:
        real = _lottery(args.panel)
        gaussian = replace(real, Y=pg.simulate.staggered_panel(*real.Y.shape).Y)
        name = f"{args.panel.name}, {np.isnan(real.Y).mean():.0%} missing"
        rows.append(row(name, "a Gaussian panel of its shape", real.run, gaussian.run))
    header = ["work", "time", "compared with", "ratio"]
    publish(args.write, "speed-limits", f"On {machine()}.", table(header, rows))


class _OutOfTime(BaseException):
    """Not an Exception, which a rival may catch."""


def _against(ours: float, run: Callable[[Any], object], data: object) -> str:
    def stop(*_: object) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(_PATIENCE)
    try:
        seconds = _seconds(run, lambda: data)
    except _OutOfTime:
        return f"stopped after {_PATIENCE} s"
    finally:
        signal.alarm(0)
    return f"{duration(seconds)} ({seconds / ours:.1f}x)"


def _rivals(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    installed = {x: y for x, y in rivals.ON_TABLES.items() if importlib.util.find_spec(x)}
    runs = [rivals.ours, *(run for _, run in installed.values())]
    rows = []
    for name, is_untidy in (("small", False), ("table", False), ("table", True)):
        for run in runs:  # a first call imports and compiles
            run(long_table(Shape(200, 12, 2).panel(), is_untidy))
        data = long_table(shapes[name].panel(), is_untidy)
        ours = _seconds(rivals.ours, lambda: data)  # noqa: B023
        panel = shapes[name].describe() + ", 5% of rows absent, one covariate" * is_untidy
        rows.append([panel, duration(ours), *(_against(ours, run, data) for run in runs[1:])])
    method = (
        'Ours is `estimate` and `att(by="event")` on a long table; our speed-up is in brackets. '
        f"Times are the fastest of up to five runs, after one on a tiny table, on {machine()}."
    )
    header = ["panel", "ours", *(what for what, _ in installed.values())]
    publish(args.write, "speed-rivals", method, table(header, rows))


_PARTS = {"untidy": _untidy, "rivals": _rivals, "limits": _limits, "analysis": _analysis}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(_PARTS)}")
    parser.add_argument("--against", type=Path, help="a folder that holds another panelgpu")
    parser.add_argument("--panel", type=Path, help="an .npz file with a real panel, for limits")
    parser.add_argument("--quick", action="store_true", help="tiny panels; the times mean little")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    add_write_option(parser)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(_PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    shapes = _QUICK if args.quick else _FULL
    if args.measure:
        print(json.dumps(_untidy_times(shapes["untidy"], blend_too=False)))
        return
    for part in args.parts or _PARTS:
        _PARTS[part](shapes, args)


if __name__ == "__main__":
    main()
