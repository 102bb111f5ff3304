"""Run the speed suite and print its Markdown tables, with scaling plots.

python -m bench.report [--quick] [--backend numpy|cupy|torch] [--repeats N] [--out FOLDER] [--write]

Each repeat takes about seven minutes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .cases import FULL, QUICK, UNTIDY, Plan, Shape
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

    def extra(self, shape: Shape, job: str, other: str) -> str:
        """A job's time, and its cost beyond another's. Costs never look like speed-ups."""
        ratio = self(shape, job) / self(shape, other)
        return f"{duration(self(shape, job))} ({round(ratio, 1 if ratio >= 3 else 2) - 1:+.0%})"

    def speed_up(self, shape: Shape, job: str, other: str) -> str:
        """A rival's time, and how many times faster our job is."""
        if (str(shape), job) not in self._jobs:
            return "not run"
        return f"{duration(self(shape, job))} ({_times(self(shape, job) / self(shape, other))})"

    def in_each_repeat(self, shape: Shape, job: str, other: str) -> str:
        return ", ".join(map(_times, self._medians(shape, job) / self._medians(shape, other)))


def _tables(run: Run, plan: Plan, backend: str) -> Iterator[tuple[str, str]]:
    shapes = [plan.square, plan.many, plan.tall, plan.small]
    rows = [
        [
            s.describe(),
            duration(run(s, "ours")),
            run.speed_up(s, "printed", "ours"),
            run.in_each_repeat(s, "printed", "ours"),
            f"{run.note(s, 'printed', 'shift'):.0e}",
        ]
        for s in shapes
    ]
    speed_ups = ["printed (our speed-up)", "speed-up in each repeat"]
    yield "printed", table(["panel", "ours", *speed_ups, "gap in standard errors"], rows)
    if backend != "numpy":
        yield (
            "transfer",
            table(
                ["panel", "transfer"],
                [[s.describe(), duration(run.note(s, "ours", "transfer"))] for s in shapes],
            ),
        )

    rows = [
        [
            s.describe(),
            duration(run(s, "fit")),
            f"{run(s, 'fit') / run(s, 'sum'):.1f}",
            run.extra(s, "shuffled", "ours"),
            *(f"{run.note(s, job, 'peak'):.0%}" for job in ("fit", "shuffled")),
        ]
        for s in (plan.square, plan.many, plan.tall, plan.huge)
    ]
    times = ["fit", "fit, in calls of `Y.sum()`", "ours, shuffled (extra time)"]
    yield "fit", table(["panel", *times, "memory, sorted", "memory, shuffled"], rows)

    costs = [
        (plan.square, "ours in float64", "ours", "float32", "float32"),
        (plan.tall, "the three options", "options", "the plain fit", "fit"),
        (plan.tall, "the plain fit with 10% missing", "holes", "none missing", "fit"),
    ]
    yield (
        "options",
        table(
            ["panel", "work", "compared with", "time (extra time)"],
            [
                [s.describe(), work, base, run.extra(s, job, other)]
                for s, work, job, base, other in costs
            ],
        ),
    )

    rows = [
        [
            s.describe(),
            duration(run(s, "estimate")),
            f"{run.note(s, 'estimate', 'peak') / 1e6:.0f} MB",
        ]
        for s in (plan.big_table,)
    ]
    yield "tables", table(["panel", "ours", "memory"], rows)

    def cost(method: str, kind: str) -> str:
        seconds, clean = (run(plan.untidy, f"{method}-{x}") for x in (kind, "clean"))
        return f"{duration(seconds)} ({seconds / clean:.1f})"

    rows = [[name, cost("factor", kind), cost("blend", kind)] for kind, name in UNTIDY.items()]
    yield "untidy", table(["the panel has", "factor", "blend"], rows)

    rows = [
        [
            s.describe(),
            duration(run(s, "ours")),
            run.speed_up(s, "printed", "ours"),
            run.speed_up(s, "cast", "ours"),
            f"{_PUBLISHED[s.n_units]} s" if s.n_units in _PUBLISHED else "",
        ]
        for s in (plan.small, *plan.runtime_table)
    ]
    rivals = ["printed (our speed-up)", "cast-panel (our speed-up)"]
    yield "paper", table(["panel", "ours", *rivals, "in the paper"], rows)


def _scaling(run: Run, plan: Plan, folder: Path) -> str:
    sweeps = {_AXES[name]: (plan.sweeps[name], plan.sweep(name)) for name in plan.sweeps}
    sweeps["N = T"] = (plan.sides, plan.runtime_table)
    figure, exponents = Figure(figsize=(13, 3.6), layout="constrained"), {"printed": [], "ours": []}
    for axes, (name, (sizes, shapes)) in zip(figure.subplots(1, 4), sweeps.items(), strict=True):
        for job, found in exponents.items():
            seconds = [run(shape, job) for shape in shapes]
            found.append(f"{np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}")
            axes.loglog(sizes, seconds, "o-", label=f"{job}, slope {found[-1]}")
        axes.set(xlabel=name, ylabel="seconds")
        axes.set_xticks(sizes, map(str, sizes), fontsize="small")
        axes.set_xticks([], minor=True)
        axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    (folder / "images").mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "images" / "scaling.png", dpi=90)
    return table(["exponent in", *sweeps], [[job, *found] for job, found in exponents.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny panels; the times mean little")
    parser.add_argument("--backend", default="numpy", choices=["numpy", "cupy", "torch"])
    parser.add_argument("--out", type=Path, default=Path("build"), help="gets images/scaling.png")
    # A shared machine slows down for seconds at a time, which more rounds in a row do not outlast.
    parser.add_argument("--repeats", type=int, default=3, help="of the whole suite")
    add_write_option(parser)
    args = parser.parse_args()
    flags = ["--quick"] * args.quick + [f"--backend={args.backend}"] * (args.backend != "numpy")
    repeats, plan = [], QUICK if args.quick else FULL
    with tempfile.TemporaryDirectory() as scratch:
        results = Path(scratch) / "results.json"
        suite = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).parent), *flags]
        for _ in range(1 if args.quick else args.repeats):
            subprocess.run([*suite, "--benchmark-quiet", f"--benchmark-json={results}"], check=True)
            repeats.append(json.loads(results.read_text()))
    run = Run(repeats)
    method = (
        f"Each job's median in the fastest of {len(repeats)} repeats of the suite, on {machine()}, "
        f"with NumPy {np.__version__} and the backend {args.backend}."
    )
    for name, text in [
        *_tables(run, plan, args.backend),
        ("scaling", _scaling(run, plan, args.out)),
    ]:
        # `bench.analysis` writes the manual's table of the untidy panels.
        publish(None if name == "untidy" else args.write, f"speed-{name}", method, text)


if __name__ == "__main__":
    main()
