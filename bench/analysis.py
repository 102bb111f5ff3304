"""Time the analysis that people run: on tidy and untidy panels, and beside other packages.

    python -m bench.analysis [PART ...] [--against FOLDER] [--panel FILE] [--quick] [--write]

It prints a Markdown table for each part, and takes about ten minutes for all. Rivals that are not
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
from .cases import UNTIDY, Analysis, Shape, long_table, untidy
from .markdown import add_write_option, duration, machine, publish, publish_rows, table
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
_ROUNDS = 3
_METHODS = ("factor", "blend")


def _seconds(work: Callable[[Any], object], prepare: Callable[[], Any] = lambda: None) -> float:
    """The fastest of up to five runs, as far as three seconds allow."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 3:
        prepared, start = prepare(), time.perf_counter()
        work(prepared)
        times.append(time.perf_counter() - start)
    return min(times)


def _publish_jobs(args: argparse.Namespace, rows: list[list[str]]) -> None:
    header = ["panel", "work", "time", "ratio"]
    method = f"Each job's fastest of up to five runs, on {machine()}."
    publish_rows(args.write, "speed-analysis", method, header, rows, keys=2)


def _analysis(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    rows = []
    for name in ("large", "daily"):
        panel = shapes[name].panel()
        case = Analysis(panel.Y, panel.adoption, {})
        jobs = {x: _seconds(lambda _: case.run(method=x)) for x in _METHODS}  # noqa: B023
        for query in ("significant", "pretrend") if name == "large" else ():
            jobs[f"`{query}()` alone"] = _seconds(getattr(pg.Fit, query), case.fit)
        rows += [[shapes[name].describe(), job, duration(t), ""] for job, t in jobs.items()]
    _publish_jobs(args, rows)


def _untidy_times(shape: Shape, blend_too: bool) -> dict[str, dict[str, float]]:
    """Seconds by method and kind, for whichever panelgpu is first on the path.

    Each round runs every kind once, so that a change in the machine's speed bears on all alike.
    """
    panel, found = shape.panel(), {method: {} for method in _METHODS}
    cases = {kind: untidy(panel, kind) for kind in UNTIDY}
    for _ in range(_ROUNDS):
        for kind, case in cases.items():
            for method in _METHODS if blend_too or kind == "clean" else _METHODS[:1]:
                start = time.perf_counter()
                case.run(method=method)
                found[method].setdefault(kind, []).append(time.perf_counter() - start)
    return {m: {kind: float(np.median(t)) for kind, t in x.items()} for m, x in found.items()}


def _untidy(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    times = _untidy_times(shapes["untidy"], blend_too=True)
    rows = [
        [name, *(f"{duration(t[kind])} ({t[kind] / t['clean']:.1f})" for t in times.values())]
        for kind, name in UNTIDY.items()
    ]
    method = (
        f"{shapes['untidy'].describe()}, rows shuffled, on {machine()}. Medians of "
        f"{_ROUNDS} rounds; in brackets is the time over the first row's."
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


def _beside(work: Callable[[], object], other: Callable[[], object], base: str) -> list[str]:
    """The time of ``work``, and its ratio to that of ``other``, which ``base`` names."""
    seconds, usual = _seconds(lambda _: work()), _seconds(lambda _: other())
    return [duration(seconds), f"{seconds / usual:.1f} to {base}"]


def _limits(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    case = untidy(shapes["untidy"].panel(), "clean")
    fit, compare = _seconds(lambda _: case.run()), _seconds(pg.Fit.compare, case.fit)
    ratio = f"{compare / fit:.1f} to the analysis"
    rows = [[shapes["untidy"].describe(), "`compare()` alone", duration(compare), ratio]]
    daily = untidy(shapes["daily"].panel(), "clean")
    limited = partial(daily.run, memory_limit="400MB")
    base = f"no limit; peak {peak_bytes(limited) / 1e6:.0f} MB"
    work = "factor, within 400 MB"
    rows.append([shapes["daily"].describe(), work, *_beside(limited, daily.run, base)])
    if args.panel is not None:
        real = _lottery(args.panel)
        gaussian = replace(real, Y=pg.simulate.staggered_panel(*real.Y.shape).Y)
        name = f"{args.panel.stem}, {np.isnan(real.Y).mean():.0%} missing"
        rows.append([name, "factor", *_beside(real.run, gaussian.run, "a complete Gaussian panel")])
    _publish_jobs(args, rows)


def _tenfold(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    larger = replace(shapes["untidy"], n_units=10 * shapes["untidy"].n_units)
    few, many = (untidy(shape.panel(), "holes") for shape in (shapes["untidy"], larger))
    base = f"a tenth of the rows; {peak_bytes(many.run) / peak_bytes(few.run):.1f} in memory"
    row = [larger.describe(), "factor, 5% holes", *_beside(many.run, few.run, base)]
    _publish_jobs(args, [row])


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
        return f"over {_PATIENCE} s"
    finally:
        signal.alarm(0)
    return f"{duration(seconds)} ({seconds / ours:.1f}x)"


def _rivals(shapes: dict[str, Shape], args: argparse.Namespace) -> None:
    runs = {f"panelgpu, {x}": partial(rivals.ours, method=x) for x in _METHODS}
    for name, (module, run) in rivals.ON_TABLES.items():
        if importlib.util.find_spec(module):
            runs[name] = run
    header, rows = ["estimator"], {name: [name] for name in runs}
    for size, is_untidy in (("small", False), ("table", False), ("table", True)):
        header.append("The same, untidy" if is_untidy else shapes[size].describe())
        data, ours = long_table(shapes[size].panel(), is_untidy), None
        for name, run in runs.items():
            if run is rivals.synthetic and size != "small":  # 200 refits for each of 30 cohorts
                rows[name].append("")
                continue
            run(long_table(Shape(200, 12, 2).panel(), is_untidy))  # imports and compiles
            if ours is None:
                rows[name].append(duration(ours := _seconds(run, lambda: data)))  # noqa: B023
            else:
                rows[name].append(_against(ours, run, data))
    method = (
        "The fastest of up to five runs, after one on a tiny table, on "
        f"{machine()}. In brackets is the time over the first row's."
    )
    publish(args.write, "speed-rivals", method, table(header, rows.values()))


_PARTS = {
    "untidy": _untidy,
    "rivals": _rivals,
    "analysis": _analysis,
    "limits": _limits,
    "tenfold": _tenfold,
}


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
