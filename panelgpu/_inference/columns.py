"""Averages without weights, in which all that is summed is linear in each cohort's column sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.backend import Host
from .._data.slab import CLUSTERS, OUTCOME, Slab
from .._data.slabs import Shapes, Slabs, Totals
from .._forecast.controls import Errors
from .._forecast.fitted import Fitted
from .estimand import Estimand
from .sums import Sums, UnitNoise
from .tallies import Tally


def is_unweighted(slabs: Slabs) -> bool:
    """Whether all cells count alike, and a forecast rests on nothing but the outcomes."""
    return set(slabs.arrays) <= {OUTCOME, CLUSTERS} and slabs.reading.adjustment is None


@dataclass(frozen=True, eq=False)
class Columns(Tally):
    """Those sums. They need no errors, but can be had during a pass that finds them."""

    estimand: Estimand
    noise: UnitNoise | None

    @property
    def shapes(self) -> Shapes:
        return {"columns": self.estimand.wanted.shape, "noise": self.estimand.wanted.shape[:1]}

    @cached_property
    def _stops(self) -> list[int]:
        wanted = self.estimand.wanted
        return np.max(wanted * np.arange(1, wanted.shape[1] + 1), axis=1).tolist()

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        pass

    def close(self, slab: Slab, totals: Totals) -> None:
        for member in slab.members:
            if stop := self._stops[member.cohort]:
                ones = slab.backend.full((member.size,), 1.0, slab.backend.wide)
                parts = member.pre, member.read(OUTCOME, member.n_pre, stop)
                sums = slab.xp.concat([ones @ slab.wide(part) for part in parts])
                totals["columns"][member.cohort, :stop] += sums
                if callable(self.noise):
                    totals["noise"][member.cohort] += ones @ slab.wide(self.noise(member))

    def measure(self, fitted: Fitted, slabs: Slabs) -> Sums | None:
        """In a pass of their own."""
        cohorts = range(1, len(slabs.n_pre))
        totals = slabs.accumulate("Adding effects", self.close, self.shapes, cohorts)
        return self.read(fitted, slabs, totals)

    def foresee(self, fitted: Fitted, slabs: Slabs) -> Sums | None:
        """The weights and the features, from the corners' sums if the fit has them."""
        if (sums := fitted.solution.blocks.corners.sums) is None:
            return None
        columns = np.diff(sums, axis=0, prepend=0.0)
        return self.read(fitted, slabs, {"columns": columns, "noise": np.zeros(len(sums))})

    def read(self, fitted: Fitted, slabs: Slabs, totals: dict[str, Host]) -> Sums | None:
        """None if some cell has no finite outcome, which takes a closer look."""
        forecast, sizes, level = fitted.forecast, fitted.solution.design.sizes, slabs.reading.level
        wanted, columns = self.estimand.wanted, totals["columns"]
        if not np.isfinite(outcome := np.where(wanted, columns, 0.0)).all():
            return None
        features = np.vecdot(forecast.basis, np.where(forecast.model.treated, 0, columns)[:, None])
        features[:, -1] = sizes
        features, count = wanted[:, :, None] * features[:, None], 1.0 * wanted * sizes[:, None]
        ratios = totals["noise"] if callable(self.noise) else sizes * (self.noise or 0.0)
        return Sums(
            self.estimand,
            slabs,
            sizes=None,
            weight=count[None],
            squares=count[None],
            noise_squares=None if self.noise is None else (wanted * ratios[:, None])[None],
            cells=count[None],
            effect=(forecast.target(outcome) - np.vecdot(forecast.coefficients, features))[None],
            outcome=(outcome if level is None else outcome + count * level)[None],
            features=features[None],
            exposure=np.zeros((1, *wanted.shape, 0)),
            size_terms=np.zeros((1, *wanted.shape, 2)),
            units=count.max(axis=1)[None],
            absent=0,
        )
