"""Run the speed suite and print its Markdown tables, with scaling plots.

python -m bench.report [--only PART ...] [--backend numpy|cupy|torch] [--repeats N] [--write]

Each repeat of all parts takes about five minutes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .cases import FULL, PARTS, QUICK, UNTIDY, Plan, Shape
from .markdown import add_write_option, duration, machine, publish, table

# Table 1 of the paper, on an Apple M2 Pro.
_PUBLISHED = {512: 0.10, 1024: 0.14, 2048: 0.94, 4096: 5.3, 8192: 22.3, 16384: 97.0}
_AXES = {"n_units": "N", "n_periods": "T", "cohorts": "k"}


def _times(ratio: float) -> str:
    return f"{ratio:.{0 if ratio >= 100 else 1 if ratio >= 3 else 2}f}x"


class Run:
    """Each job's median seconds in its fastest repeat of the suite, and its notes."""

    def __init__(self, repeats: list[dict[str, Any]]) -> None:
        self._jobs = {}
        for found in (b for results in repeats for b in results["benchmarks"]):
            key = found["extra_info"]["shape"], found["extra_info"]["job"]
            self._jobs.setdefault(key, []).append(found)

    def _medians(self, shape: Shape, job: str) -> np.ndarray:
        return np.array([found["stats"]["median"] for found in self._jobs[str(shape), job]])

    def __call__(self, shape: Shape, job: str) -> float:
        return self._medians(shape, job).min()

    def note(self, shape: Shape, job: str, name: str) -> Any:
        return max(found["extra_info"][name] for found in self._jobs[str(shape), job])

    def speed_up(self, shape: Shape, job: str, other: str) -> str:
        """A rival's time, and how many times faster our job is."""
        if (str(shape), job) not in self._jobs:
            return ""
        return f"{duration(self(shape, job))} ({_times(self(shape, job) / self(shape, other))})"


def _paper(run: Run, plan: Plan, backend: str) -> str:
    header = ["panel", "ours", "printed", "cast-panel", "in the paper"]
    rows = [
        [
            s.describe(),
            duration(run(s, "ours")),
            run.speed_up(s, "printed", "ours"),
            run.speed_up(s, "cast", "ours"),
            f"{_PUBLISHED[s.n_units]} s" if s.n_units in _PUBLISHED else "",
        ]
        for s in plan.compared
    ]
    if backend != "numpy":
        header.append("transfer")
        for row, shape in zip(rows, plan.compared, strict=True):
            row.append(duration(run.note(shape, "ours", "transfer")))
    gap = max(run.note(s, "printed", "shift") for s in plan.compared)
    agreement = f"Our counterfactuals are within {gap:.0e} standard errors of the printed ones."
    return f"{table(header, rows)}\n\n{agreement}"


def _untidy(run: Run, plan: Plan) -> str:
    def cost(method: str, kind: str) -> str:
        seconds, clean = (run(plan.untidy, f"{method}-{x}") for x in (kind, "clean"))
        return f"{duration(seconds)} ({seconds / clean:.1f})"

    rows = [[name, cost("factor", kind), cost("blend", kind)] for kind, name in UNTIDY.items()]
    return table(["the panel has", "factor", "blend"], rows)


def _scaling(run: Run, plan: Plan, folder: Path) -> None:
    sweeps = {_AXES[name]: (plan.sweeps[name], plan.sweep(name)) for name in plan.sweeps}
    sweeps["N = T"] = (plan.sides, plan.runtime_table)
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    for axes, (name, (sizes, shapes)) in zip(figure.subplots(1, 4), sweeps.items(), strict=True):
        for job in ("printed", "ours"):
            seconds = [run(shape, job) for shape in shapes]
            slope = np.polyfit(np.log(sizes), np.log(seconds), 1)[0]
            axes.loglog(sizes, seconds, "o-", label=f"{job}, slope {slope:.2f}")
        axes.set(xlabel=name, ylabel="seconds")
        axes.set_xticks(sizes, map(str, sizes), fontsize="small")
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    (folder / "images").mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "images" / "scaling.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="tiny panels; the times mean little")
    parser.add_argument("--backend", default="numpy", choices=["numpy", "cupy", "torch"])
    parser.add_argument("--out", type=Path, default=Path("build"), help="gets images/scaling.png")
    # A shared machine slows down for seconds at a time, which more rounds in a row do not outlast.
    parser.add_argument("--repeats", type=int, default=3, help="of the whole suite")
    add_write_option(parser)
    args = parser.parse_args()
    flags = ["--quick"] * args.quick + [f"--backend={args.backend}"] * (args.backend != "numpy")
    flags += [f"--part={part}" for part in args.only]
    repeats, plan = [], QUICK if args.quick else FULL
    with tempfile.TemporaryDirectory() as scratch:
        results = Path(scratch) / "results.json"
        suite = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).parent), *flags]
        for _ in range(1 if args.quick else args.repeats):
            subprocess.run([*suite, "--benchmark-quiet", f"--benchmark-json={results}"], check=True)
            repeats.append(json.loads(results.read_text()))
    run = Run(repeats)
    fastest = f" in the fastest of {len(repeats)} repeats" * (len(repeats) > 1)
    method = f"Median times{fastest}, on {machine()}, with the backend {args.backend}."
    if "paper" in args.only:
        publish(args.write, "speed-paper", method, _paper(run, plan, args.backend))
    if "scaling" in args.only:
        _scaling(run, plan, args.out)
    if "untidy" in args.only:  # `bench.analysis` writes the manual's table of these
        publish(None, "speed-untidy", method, _untidy(run, plan))


if __name__ == "__main__":
    main()
