"""Simulation studies of intervals and tests in designs that break the simple assumptions.

    python -m bench.designs --processes 2
    python -m bench.designs --only clusters counts --draws 50

A cell holds the factor method's figure and then the blend's, with fixed effects, rank="auto" and
placebo standard errors.
"""

import argparse
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy import stats

import panelgpu as pg

from . import scenarios
from .markdown import add_write_option, percents, publish, table

METHODS = ("factor", "blend")
LIFT = 0.05

Trial = Callable[[str, int], Sequence[float]]  # from a method and a seed to one draw's figures


def fit(Y: np.ndarray, adoption: np.ndarray, method: str, **options: Any) -> pg.Fit:
    """As `estimate` does by default. Its warnings stay in the fit's diagnostics."""
    options = {"rank": "auto", "fixed_effects": True, "se": "placebo"} | options
    with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
        return pg.staggered(Y, adoption, method=method, **options)


def holds(average: pg.Average, truth: Any = 0.0) -> float:
    """The share of its intervals that hold the truth."""
    return float(np.mean((average.lower <= truth) & (truth <= average.upper)))


def cells_held(fitted: pg.Fit) -> float:
    p_values = fitted.p_value()
    return float(np.mean(p_values[~np.isnan(p_values)] > 0.05))


def clusters(method: str, seed: int, **design: Any) -> list[float]:
    Y, adoption, state = scenarios.states(seed, **design)
    fitted = fit(Y, adoption, method, cluster=state)
    return [holds(fitted.att()), holds(fitted.att("event")), fitted.pretrend().p_value < 0.05]


def largest_market(method: str, seed: int, **design: Any) -> list[float]:
    fitted = fit(*scenarios.markets(seed, **design), method)
    warned = "outside the controls' range" in str(fitted.diagnostics)
    return [holds(fitted.att()), cells_held(fitted), warned]


def counts(method: str, seed: int, mean: float) -> list[float]:
    fitted = fit(*scenarios.counts(seed, mean), method)
    found = fitted.significant()
    return [np.any(found.n_positive + found.n_negative), cells_held(fitted)]


def power(method: str, seed: int, effect: float) -> list[float]:
    """Of the cells with an effect: those found, and those that Student's t alone would find."""
    fitted = fit(*scenarios.spikes(seed, effect), method)
    found = fitted.p_value()[:4, 45:] <= fitted.significant().threshold
    z = np.abs(fitted.effect() / fitted.std_error())[:40, 45:]
    plain = stats.false_discovery_control(2 * stats.t.sf(z.ravel(), 159)).reshape(z.shape)
    return [found.mean(), np.mean(plain[:4] <= 0.05)]


def band(method: str, seed: int, **design: Any) -> list[float]:
    fitted = fit(*scenarios.wandering(seed, **design), method)
    return [holds(fitted.att("event", simultaneous=x)) == 1 for x in (True, False)]


def accuracy(method: str, seed: int, **design: Any) -> list[float]:
    fitted = fit(*scenarios.low_rank(seed, **design), method)
    return [np.nanmean(fitted.effect() ** 2), fitted.att().estimate ** 2]


def shifted(method: str, seed: int, **design: Any) -> list[float]:
    return [holds(fit(*scenarios.low_rank(seed, 2000, rank=2, **design), method).att())]


def answers(method: str, seed: int, **design: Any) -> list[float]:
    """Treatment lifts sales by 5% for three periods, and carry-over by 2% after that."""
    Y, adoption = scenarios.wandering(seed, **design)
    event, region = np.arange(Y.shape[1]) - adoption[:, None], np.arange(len(Y)) % 3
    effect = Y * np.select([event >= 3, event >= 0], [0.4 * LIFT, LIFT])
    fitted, treated = fit(Y + effect, adoption, method), event >= 0

    def means(labels: np.ndarray) -> np.ndarray:
        labels = np.broadcast_to(labels, Y.shape)[treated]
        return np.bincount(labels, effect[treated]) / np.bincount(labels)

    of_regions, since_exit = means(region[:, None]), np.maximum(event - 2, 0)
    carry_over = np.where(since_exit > 0, since_exit, np.nan)
    return [
        holds(fitted.att(region), of_regions),
        holds(fitted.att(events=(1, 4)), effect[(event >= 1) & (event <= 4)].mean()),
        holds(fitted.att("event", cumulative=True), np.cumsum(means(event))),
        holds(fitted.att(events=(0, 2), relative=True), LIFT),
        holds(fitted.att(region, versus=0), of_regions[1:] - of_regions[0]),
        holds(fitted.att(1 * (event >= 3)), means(1 * (event >= 3))),
        holds(fitted.att(carry_over), means(since_exit)[1:]),
    ]


@dataclass(frozen=True)
class Study:
    title: str
    trial: Callable[..., Sequence[float]]
    columns: tuple[str, ...]
    designs: dict[str, dict[str, Any]]
    draws: int
    as_ratio: bool = False  # give the root of the blend's mean over the factor method's


STUDIES = {
    "clusters": Study(
        "Counties treated by state, with `cluster=`",
        clusters,
        ("ATT covers", "Event times cover", "Pre-trend check fires"),
        {f"{n} states, very unequal": {"n_states": n, "spread": 1.2} for n in (20, 50, 200)}
        | {
            "40 states, staggered": {"n_states": 40, "spread": 0.6, "staggered": True},
            "40 states, treated shocks doubled": {"n_states": 40, "spread": 0.6, "louder": 2.0},
        },
        200,
    ),
    "market": Study(
        "The largest of 60 markets is treated",
        largest_market,
        ("ATT covers", "Cells cover", "Warned"),
        {
            "log sizes of deviation 1": {},
            "deviation 0.5": {"spread": 0.5},
            "deviation 1.5, weak season": {"spread": 1.5, "season": 0.05},
            "the largest three": {"n_treated": 3},
        },
        200,
    ),
    "counts": Study(
        "Poisson counts with no effect",
        counts,
        ("Panels with a significant cell", "Cells cover"),
        {f"mean {mean}": {"mean": mean} for mean in (0.05, 0.3, 2, 50)},
        200,
    ),
    "band": Study(
        "All event times at once",
        band,
        ("Simultaneous band covers", "Pointwise intervals all cover"),
        {"independent noise": {"rho": 0.0}, "AR(1) 0.9": {}, "40 units": {"n_units": 40}},
        300,
    ),
    "accuracy": Study(
        "Low rank with independent noise: the blend's RMSE over the factor method's",
        accuracy,
        ("Cells", "ATT"),
        {
            f"{n} x {t}, rank {rank}": {"n_units": n, "n_periods": t, "rank": rank}
            for n, t, rank in ((40, 30, 2), (200, 40, 0), (200, 40, 3), (400, 60, 8))
        },
        60,
        as_ratio=True,
    ),
    "answers": Study(
        "Coverage of other averages",
        answers,
        ("Subgroups", "Window", "Cumulative", "Lift", "Versus", "On and off", "Carry-over"),
        {"independent noise": {"rho": 0.0}, "AR(1) 0.9": {}},
        300,
    ),
}


def mean_of(trial: Trial, method: str, draws: int) -> np.ndarray:
    return np.mean([trial(method, seed) for seed in range(draws)], axis=0)


def report(study: Study, draws: int, spread: Callable[..., Any] = map) -> str:
    """One table. ``spread`` maps a function over the jobs, in this process or in several."""
    jobs = [(partial(study.trial, **x), m, draws) for x in study.designs.values() for m in METHODS]
    means = np.reshape(list(spread(mean_of, *zip(*jobs, strict=True))), (len(study.designs), 2, -1))
    pairs = zip(study.designs, means, strict=True)
    if study.as_ratio:
        rows = [[name, *(f"{x:.3f}" for x in np.sqrt(pair[1] / pair[0]))] for name, pair in pairs]
    else:
        rows = [[name, *map(percents, pair.T)] for name, pair in pairs]
    return f"{study.title} ({draws} draws):\n\n{table(['Design', *study.columns], rows)}"


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--draws", type=positive, help="for each design; by default 60 to 300")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--processes", type=positive, default=1, help="no figure depends on it")
    add_write_option(parser)
    args = parser.parse_args(arguments)
    with ExitStack() as stack:
        spread: Callable[..., Any] = map
        if args.processes > 1:  # the panels are too small for a process to gain from threads
            os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
            pool = ProcessPoolExecutor(args.processes, get_context("spawn"))
            spread = stack.enter_context(pool).map
        for name in args.only:
            text = report(STUDIES[name], args.draws or STUDIES[name].draws, spread)
            publish(args.write, f"designs-{name}", text)


if __name__ == "__main__":
    main()
