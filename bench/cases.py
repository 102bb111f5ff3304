"""The panels that are timed, and what is timed on each."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import panelgpu as pg


@dataclass(frozen=True)
class Shape:
    n_units: int
    n_periods: int
    cohorts: int
    rank: int = 3
    paper: bool = False  # the paper's design, or else 30% never treated and adoption from 40% of T

    def __str__(self) -> str:
        return (
            f"{self.n_units}x{self.n_periods}-k{self.cohorts}-r{self.rank}" + "-paper" * self.paper
        )

    def describe(self) -> str:
        rank = f", r = {self.rank}" * (self.rank != 3)
        return f"{self.n_units:,} x {self.n_periods:,}, k = {self.cohorts}{rank}"

    def panel(self) -> pg.simulate.Panel:
        if self.paper:
            return pg.simulate.paper_panel(self.n_units, rank=self.rank)
        return pg.simulate.staggered_panel(
            self.n_units, self.n_periods, cohorts=self.cohorts, rank=self.rank
        )


DEFAULTS: dict[str, Any] = {"rank": "auto", "fixed_effects": True, "se": "placebo"}
UNTIDY = {
    "clean": "Nothing untidy",
    "hole": "One hole",
    "trait": "One unit covariate",
    "zeros": "Mostly zeros (sparse counts)",
    "weights": "Lognormal unit weights",
    "clusters": "A cluster for each 100 units",
    "covariate": "One covariate",
    "late": "40% of units entering up to a quarter of the periods late",
    "holes": "5% scattered holes",
    "everything": "Holes, late entry, both covariates, weights and clusters",
}


@dataclass(frozen=True)
class Analysis:
    """A panel with no effect, and the default analysis of it."""

    Y: np.ndarray
    adoption: np.ndarray
    options: dict[str, Any]
    weights: np.ndarray | None = None

    def fit(self, **options: Any) -> pg.Fit:
        return pg.staggered(self.Y, self.adoption, **DEFAULTS | self.options | options)

    def run(self, **options: Any) -> pg.Average:
        return self.fit(**options).att("event", self.weights)


def untidy(panel: pg.simulate.Panel, kind: str, seed: int = 0) -> Analysis:
    """The panel with its rows shuffled, and what `UNTIDY` says of ``kind``."""
    rng, (n_units, n_periods) = np.random.default_rng(seed), panel.Y.shape
    order = rng.permutation(n_units)
    Y, adoption, weights = panel.Y[order], panel.adoption[order], None
    options: dict[str, Any] = {"missing": "fill"}
    has = {kind} if kind != "everything" else set(UNTIDY) - {"hole", "zeros"}
    if "zeros" in has:  # about nine cells in ten
        rates = 0.06 * np.exp(rng.standard_normal((n_units, 1)) + np.sin(np.arange(n_periods)) / 4)
        Y = 1.0 * rng.poisson(rates)
    if "trait" in has:
        options["unit_covariates"] = trait = rng.standard_normal((n_units, 1))
        Y += trait * np.linspace(-1, 1, n_periods)
    if "covariate" in has:
        options["covariates"] = [x := rng.standard_normal(Y.shape) + 0.3 * Y.mean(axis=0)]
        Y += 0.5 * x
    if "weights" in has:
        weights = rng.lognormal(size=n_units)
    if "clusters" in has:
        options["cluster"] = rng.integers(max(n_units // 100, 10), size=n_units)
    if "hole" in has:
        Y[n_units // 2, 1] = np.nan
    if "holes" in has:
        Y[rng.random(Y.shape) < 0.05] = np.nan
    if "late" in has:
        entry = rng.integers(1, n_periods // 4 + 1, n_units) * (rng.random(n_units) < 0.4)
        Y[np.arange(n_periods) < entry[:, None]] = np.nan
    return Analysis(Y, adoption, options, weights)


def long_table(panel: pg.simulate.Panel, is_untidy: bool = False) -> pd.DataFrame:
    """A row for each cell; if untidy, for 95% of them, and with a covariate x."""
    rng, (unit, period) = np.random.default_rng(0), np.indices(panel.Y.shape).reshape(2, -1)
    first = np.where(panel.adoption < panel.Y.shape[1], panel.adoption + 1, 0)
    columns = {"y": panel.Y.ravel(), "d": 1 * panel.treated.ravel(), "first": first[unit]}
    table = pd.DataFrame({"unit": unit, "time": period + 1, **columns})
    if not is_untidy:
        return table
    x = rng.standard_normal(len(table))
    return table.assign(x=x, y=table["y"] + x / 2)[rng.random(len(table)) >= 0.05]


def _paper(side: int) -> Shape:
    return Shape(side, side, 3, paper=True)


PARTS = ("paper", "scaling", "untidy")  # of the pytest-benchmark suite


@dataclass(frozen=True)
class Plan:
    many: Shape
    tall: Shape
    untidy: Shape
    sides: tuple[int, ...]  # of the paper's runtime table
    sweeps: dict[str, tuple[int, ...]]  # each varies one field of ``base``
    base: Shape
    small: Shape = Shape(50, 30, 5)

    @property
    def runtime_table(self) -> list[Shape]:
        return [_paper(side) for side in self.sides]

    @property
    def compared(self) -> list[Shape]:
        return [self.small, *self.runtime_table, self.many, self.tall]

    def sweep(self, name: str) -> list[Shape]:
        return [replace(self.base, **{name: value}) for value in self.sweeps[name]]

    def jobs(self, parts: list[str]) -> list[tuple[Shape, str]]:
        """Grouped by panel, so that each is drawn once."""
        swept = [shape for name in self.sweeps for shape in self.sweep(name)]
        analyses = [f"{x}-{kind}" for x in ("factor", "blend") for kind in UNTIDY]
        wanted = [
            ("paper", self.compared, ["ours", "printed"]),
            ("paper", self.compared[:3], ["cast"]),
            ("scaling", [*swept, *self.runtime_table], ["ours", "printed"]),
            ("untidy", [self.untidy], analyses),
        ]
        jobs = {job for part, *x in wanted if part in parts for job in product(*x)}
        return sorted(jobs, key=lambda pair: (str(pair[0]), pair[1]))


FULL = Plan(
    many=Shape(2000, 2000, 20),
    tall=Shape(20_000, 120, 30, 5),
    untidy=Shape(300_000, 120, 30),
    sides=(512, 1024, 2048, 4096, 8192, 16384),
    base=Shape(2000, 2000, 4),
    sweeps={
        "n_units": (2000, 4000, 8000, 16000),
        "n_periods": (2000, 4000, 8000, 16000),
        "cohorts": (4, 8, 12, 20),
    },
)
QUICK = Plan(
    many=Shape(200, 200, 6),
    tall=Shape(1000, 40, 6),
    untidy=Shape(1000, 30, 4),
    sides=(64, 128, 256),
    base=Shape(100, 100, 3),
    sweeps={"n_units": (100, 200), "n_periods": (100, 200), "cohorts": (3, 6)},
)
