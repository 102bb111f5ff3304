"""Is the stated power true? Plan a test on history, and look for its mde in what follows.

Run ``python -m bench.power --data FOLDER``. It prints a Markdown table.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import panelgpu as pg

from . import markdown
from .draws import public_panel

Draw = Callable[[np.random.Generator], np.ndarray]
_CLUSTER_SIZE = 4


def simulate(
    rng: np.random.Generator,
    n_units: int = 40,
    n_periods: int = 104,
    persistence: float = 0.0,
    spread: float = 0.0,
    shocks: float = 0.0,
) -> np.ndarray:
    """Daily sales with a weekly season, two factors and AR(1) noise, all in proportion to size.

    ``spread`` is the deviation of log size, and ``shocks`` that of the noise which clusters share.
    """

    def series(count: int, rho: float) -> np.ndarray:
        steps = rng.normal(size=(count, n_periods + 50))
        return np.sqrt(1 - rho**2) * lfilter([1], [1, -rho], steps)[:, 50:]

    week = np.sin(2 * np.pi * np.arange(n_periods) / 7)
    sales = 100 + 8 * week + 3 * rng.normal(size=(n_units, 2)) @ series(2, 0.8)
    shared = series(n_units // _CLUSTER_SIZE, persistence).repeat(_CLUSTER_SIZE, axis=0)
    sales += 4 * (series(n_units, persistence) + shocks * shared)
    return sales * np.exp(spread * rng.normal(size=(n_units, 1)))


def long_table(Y: np.ndarray) -> pd.DataFrame:
    unit, period = np.indices(Y.shape).reshape(2, -1)
    size = Y[:, :7].mean(axis=1)[unit]
    columns = {"unit": unit, "time": period, "y": Y.ravel(), "size": size}
    return pd.DataFrame(columns | {"region": unit // _CLUSTER_SIZE})


@dataclass(frozen=True)
class Case:
    draw: Draw
    length: int = 14
    keywords: dict[str, Any] = field(default_factory=dict)  # of both `power` and `estimate`
    search: bool = False  # or else three random units, or clusters, are treated


def found(case: Case, method: str, rng: np.random.Generator) -> float:
    """The share of the two effects of the stated size, up and down, found in the last periods.

    An effect shifts the interval and does nothing else, so one fit serves both.
    """
    Y, keywords = case.draw(rng), case.keywords | {"method": method}
    start, width = Y.shape[1] - case.length, _CLUSTER_SIZE if "cluster" in keywords else 1
    groups = rng.choice(len(Y) // width, 3, replace=False)
    design: dict[str, Any] = {"treated": (width * groups[:, None] + np.arange(width)).ravel()}
    if case.search:
        # With one panel, the best set would otherwise be the same in every draw.
        eligible = None if width > 1 else rng.choice(len(Y), len(Y) // 2, replace=False)
        design = {"n_treated": 3, "top": 1, "eligible": eligible}
    table = long_table(Y)
    history = table[table.time < start]
    plan = pg.power(history, "y", "unit", "time", periods=case.length, **design, **keywords)
    table["d"] = table.unit.isin(plan.treated[0]) & (table.time >= start)
    att = pg.estimate(table, "y", "unit", "time", treatment="d", **keywords).att().iloc[0]
    return float(np.mean([att.lower + plan.mde[0] > 0, att.upper - plan.mde[0] < 0]))


def share_found(case: Case, method: str, draws: int, seed: int = 0) -> float:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
        return float(np.mean([found(case, method, rng) for _ in range(draws)]))


_ROUGH = partial(simulate, persistence=0.7, spread=0.7)
SIMULATED = {
    "Independent noise": Case(simulate),
    "Serial correlation of 0.7": Case(partial(simulate, persistence=0.7)),
    "That, and unequal sizes": Case(_ROUGH),
    "Those, weighted by size": Case(_ROUGH, keywords={"weights": "size"}),
    "12 units": Case(partial(simulate, n_units=12)),
    "20 clusters of 4": Case(partial(simulate, n_units=80, shocks=1), 14, {"cluster": "region"}),
    "Best set, serial correlation": Case(partial(simulate, persistence=0.7), search=True),
    "Best set, unequal sizes too": Case(_ROUGH, search=True),
}


def real_cases(name: str, Y: np.ndarray) -> dict[str, Case]:
    """A test starts on any day that has half of the days before it, or else ends on the last."""

    def draw(length: int, rng: np.random.Generator) -> np.ndarray:
        return Y[:, : rng.integers(Y.shape[1] // 2 + length, Y.shape[1] + 1)]

    return {
        f"{name}, 7 days": Case(partial(draw, 7), 7),
        f"{name}, 14 days": Case(partial(draw, 14)),
        f"{name}, best set, 14 days": Case(partial(draw, 14), search=True),
        f"{name}, only the last 14 days": Case(lambda _: Y),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.power", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with geolift.csv")
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--cases", nargs="+", default=[""], help="run those with these words")
    parser.add_argument("--seed", type=int, default=0)
    markdown.add_write_option(parser)
    args = parser.parse_args()
    methods, cases = ("factor", "blend"), dict(SIMULATED)
    if args.data:
        cases |= real_cases("geolift", public_panel(args.data, "geolift").Y)
    rows = [
        [
            label,
            args.draws,
            *(markdown.percent(share_found(case, x, args.draws, args.seed)) for x in methods),
        ]
        for label, case in cases.items()
        if any(word in label for word in args.cases)
    ]
    caption = "Draws that found an effect stated to have 80% power:"
    markdown.publish_rows(args.write, "power", caption, ["Panel", "Draws", *methods], rows)


if __name__ == "__main__":
    main()
