"""Time the analysis that people run, beside an earlier commit and other packages.

    python -m bench.analysis [--against COMMIT] [--repeats N] [--quick]

It prints Markdown tables. Each version runs in a process of its own, and they take turns.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import panelgpu as pg

from .cases import Shape
from .markdown import duration, table

_OPTIONS: dict[str, Any] = {"rank": "auto", "fixed_effects": True, "se": "placebo"}
_FULL = {
    "large": Shape(1_000_000, 120, 60, 5),
    "daily": Shape(20_000, 730, 365),
    "table": Shape(20_000, 120, 30),
    "small": Shape(50, 30, 5),
}
_QUICK = {name: Shape(300, 30, 4) for name in _FULL}
_EVENT = 'fit and `att(by="event")`'


def _seconds(work: Callable[[Any], object], prepare: Callable[[], Any] = lambda: None) -> float:
    """The fastest of up to five runs, as far as five seconds allow."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 5:
        prepared, start = prepare(), time.perf_counter()
        work(prepared)
        times.append(time.perf_counter() - start)
    return min(times)


def _array_jobs(shape: Shape, everything: bool) -> dict[str, float]:
    panel = shape.panel()

    def fit(**method: Any) -> pg.Fit:
        return pg.staggered(panel.Y, panel.adoption, **_OPTIONS, **method)

    jobs = {
        "the plain fit": _seconds(lambda _: pg.staggered(panel.Y, panel.adoption, shape.rank)),
        _EVENT: _seconds(lambda _: fit().att("event")),
    }
    for name in ("att", "significant", "pretrend") if everything else ():
        jobs[f"`{name}()`"] = _seconds(getattr(pg.Fit, name), fit)
    if everything:
        jobs["`pretrend(periods=3)`"] = _seconds(lambda x: x.pretrend(periods=3), fit)
    if hasattr(pg.Fit, "compare"):
        jobs[f"the blend: {_EVENT}"] = _seconds(lambda _: fit(method="blend").att("event"))
    return jobs


def _long(shape: Shape) -> pd.DataFrame:
    panel = shape.panel()
    unit, period = np.indices(panel.Y.shape).reshape(2, -1)
    first = np.where(panel.adoption < shape.n_periods, panel.adoption + 1, 0)
    columns = {"y": panel.Y.ravel(), "d": 1 * panel.treated.ravel(), "first": first[unit]}
    return pd.DataFrame({"unit": unit, "time": period + 1, **columns})


def _command_jobs(shape: Shape) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        _long(shape).to_csv(path := Path(folder) / "panel.csv", index=False)
        command = [sys.executable, "-P", "-m", "panelgpu", "fit", str(path), "--outcome", "y"]
        command += ["--unit", "unit", "--time", "time", "--treatment", "d"]

        def run(*flags: str) -> float:
            return _seconds(
                lambda _: subprocess.run([*command, *flags], check=True, capture_output=True)
            )

        return {"`panelgpu fit`": run(), "`panelgpu fit --out`": run("--out", f"{folder}/out")}


def measure(shapes: dict[str, Shape]) -> dict[str, dict[str, float]]:
    """Seconds by panel and job, for whichever panelgpu is first on the path."""
    found = {
        name: _array_jobs(shapes[name], name == "large") for name in ("large", "daily", "small")
    }
    return found | {"table": _command_jobs(shapes["table"])}


def _in_process(source: Path, quick: bool) -> dict[str, dict[str, float]]:
    path = os.pathsep.join([str(source), str(Path(__file__).parents[1])])
    command = [sys.executable, "-P", "-m", "bench.analysis", "--measure", *["--quick"] * quick]
    environment = os.environ | {"PYTHONPATH": path}
    return json.loads(
        subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    )


def _rival(ours: list[float], theirs: list[float]) -> str:
    """Its fastest repeat, our speed-up over that, and the range of the speed-ups within repeats."""
    ratios = np.divide(theirs, ours)
    spread = f"{ratios.min():.1f} to {ratios.max():.1f}"
    return f"{duration(min(theirs))} ({min(theirs) / min(ours):.1f}x; {spread})"


def _against_commit(commit: str, repeats: int, quick: bool) -> str:
    root, shapes = Path(__file__).parents[1], _QUICK if quick else _FULL
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "panelgpu"], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        runs = [_in_process(x, quick) for _ in range(repeats) for x in (Path(folder), root)]
    before, now, rows = runs[::2], runs[1::2], []
    for name, jobs in now[0].items():
        for job in jobs:
            ours, theirs = (
                [x[name][job] for x in side if job in x[name]] for side in (now, before)
            )
            earlier = _rival(ours, theirs) if theirs else ""
            rows.append([shapes[name].describe(), job, duration(min(ours)), earlier])
    return table(["panel", "work", "ours", f"{commit} (our speed-up)"], rows)


def _against_packages(shapes: list[Shape], repeats: int) -> str:
    import pyfixest
    from diff_diff import CallawaySantAnna

    def seconds(data: pd.DataFrame) -> list[float]:
        columns = {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "first"}
        return [
            _seconds(lambda _: pg.estimate(data, "y", "unit", "time", treatment="d").att("event")),
            _seconds(lambda _: pyfixest.feols("y ~ d | unit + time", data, {"CRV1": "unit"})),
            _seconds(lambda _: CallawaySantAnna().fit(data, **columns, aggregate="event_study")),
        ]

    rows = []
    for shape in shapes:
        seconds(data := _long(shape))  # a first call imports and compiles
        ours, *rivals = np.transpose([seconds(data) for _ in range(repeats)]).tolist()
        rows.append([shape.describe(), duration(min(ours)), *(_rival(ours, x) for x in rivals)])
    names = ("pyfixest's two-way regression", "diff-diff's CallawaySantAnna")
    return table(["panel", "ours", *(f"{name} (our speed-up)" for name in names)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="6b2726d", help="a commit; by default the release")
    parser.add_argument("--repeats", type=int, default=3, help="each takes about four minutes")
    parser.add_argument("--quick", action="store_true", help="tiny panels and no other package")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.measure:
        print(json.dumps(measure(_QUICK if args.quick else _FULL)))
        return
    print(_against_commit(args.against, args.repeats, args.quick), flush=True)
    if not args.quick:
        print("\n" + _against_packages([_FULL["table"], _FULL["small"]], args.repeats))


if __name__ == "__main__":
    main()
