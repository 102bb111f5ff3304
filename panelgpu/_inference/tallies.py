"""Sums over the controls' errors. Several tallies share one pass, which finds the errors once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, Slab
from .._data.slabs import Shapes, Slabs, Totals
from .._data.strata import Sample
from .._forecast.controls import Controls, Errors
from .._model.elimination import outer_rows
from .estimand import Estimand

Pick = Callable[[Slab, Errors], Array]  # which b x W x n errors a tally counts


def hc2(slab: Slab, errors: Errors) -> Array:
    return errors.weighted(errors.hc2)


def hc3(slab: Slab, errors: Errors) -> Array:
    return errors.weighted(errors.hc3)


class Tally(ABC):
    pairs = False  # whether it multiplies each feature by each other

    @property
    @abstractmethod
    def shapes(self) -> Shapes:
        """Of its totals."""

    @abstractmethod
    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        """Count one window."""

    def close(self, slab: Slab, totals: Totals) -> None:  # noqa: B027
        """Finish a slab, after its last window, if it had any."""


def _visit(controls: Controls, tallies: dict[str, Tally], slab: Slab, totals: Totals) -> None:
    own = {name: {key: totals[f"{name} {key}"] for key in t.shapes} for name, t in tallies.items()}
    for errors in controls.errors(slab, any(tally.pairs for tally in tallies.values())):
        for name, tally in tallies.items():
            tally.add(slab, errors, own[name])
    for name, tally in tallies.items():
        tally.close(slab, own[name])


def sweep(
    slabs: Slabs | Sample, controls: Controls, **tallies: Tally
) -> dict[str, dict[str, Host]]:
    """One pass over the controls; each tally's totals come back under its name."""
    shapes = {f"{name} {key}": x for name, t in tallies.items() for key, x in t.shapes.items()}
    cohorts = range(int(np.flatnonzero(controls.wanted.any(axis=1))[-1]) + 1)
    visit = partial(_visit, controls, tallies)
    totals = slabs.accumulate("Forecasting controls", visit, shapes, cohorts, banded=True)
    return {name: {key: totals[f"{name} {key}"] for key in t.shapes} for name, t in tallies.items()}


@dataclass(frozen=True, eq=False)
class Squares(Tally):
    """``sum_j d_jt^2`` for each cell."""

    pick: Pick
    shape: tuple[int, ...]  # k x T

    @property
    def shapes(self) -> Shapes:
        return {"squares": self.shape}

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        squares = slab.backend.sum_squares(self.pick(slab, errors), -1)
        totals["squares"][errors.window.cells] += slab.wide(squares)


@dataclass(frozen=True, eq=False)
class Sandwich(Tally):
    """The meat ``sum_j d_jt^2 z_j z_j'`` of each cell's regression, over ``unit``."""

    pick: Pick
    shape: tuple[int, ...]  # k x T x P x P
    unit: float  # a variance that keeps fourth powers in range
    pairs = True

    @property
    def shapes(self) -> Shapes:
        return {"meat": (*self.shape[:2], self.shape[2] * self.shape[3])}

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        values, pairs = self.pick(slab, errors), outer_rows(slab.xp, errors.instruments)
        totals["meat"][errors.window.cells] += slab.wide((values * values) @ (pairs / self.unit).mT)


@dataclass(frozen=True, eq=False)
class Influence(Tally):
    """Each control's part in each average, ``u_j = sum_cells a_j d_j``, added before it is squared.

    An L x k x T x P ``table`` gives ``a_j = table . z_j``, and an L x k x T one gives a itself.
    """

    estimand: Estimand
    table: Host
    pick: Pick
    unit: float  # a variance that keeps fourth powers in range
    joint: bool = False  # whether to give covariances between averages
    n_clusters: int = 0  # to add the rows by cluster too

    @property
    def shapes(self) -> Shapes:
        size = self.estimand.size
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("sum", "squares", "fourth"), (size,))
        if self.joint:
            shapes["products"] = (size, size)
        if self.n_clusters:  # the never treated's rows and their squares, then the others'
            shapes |= dict.fromkeys(("never", "later"), (self.n_clusters, 2 * size))
        return shapes

    def _rows(self, slab: Slab) -> Array:
        return slab.once(f"rows {id(self)}", lambda: slab.zeros(self.estimand.size, slab.size))

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        window, values, by_control = errors.window, self.pick(slab, errors), self.table.ndim == 4
        for subgroup in range(self.estimand.n_subgroups):
            table = slab.shared(self.table)[subgroup, window.cohorts, window.periods, ...]
            if self.estimand.over_time and by_control:
                parts = slab.xp.sum((table.mT @ values) * errors.instruments, axis=1)
            elif self.estimand.over_time:
                parts = table[:, None, :] @ values
            elif by_control:
                parts = table @ errors.instruments
                parts *= values
            else:
                parts = table[:, :, None] * values
            self.estimand.add_rows(slab, window, parts, self._rows(slab), subgroup)

    def close(self, slab: Slab, totals: Totals) -> None:
        xp, rows = slab.xp, slab.wide(self._rows(slab))
        squares = rows * rows
        totals["sum"] += xp.sum(rows, axis=1)
        totals["squares"] += xp.sum(squares, axis=1)
        totals["fourth"] += slab.backend.sum_squares(squares / self.unit, -1)
        if self.joint:
            totals["products"] += rows @ rows.T
        if self.n_clusters:
            side = totals["later" if slab.cohort else "never"]
            slab.add_by(CLUSTERS, side, xp.concat([rows, squares]).T)

    def dof(self, totals: dict[str, Host], n_controls: Host) -> Host:
        """Satterthwaite's for ``sum_j u_j^2``: ``2 (sum u^2)^2 / (sum u^4 - (sum u^2)^2 / n)``.

        They are about the number of controls for Gaussian errors, and far fewer when a handful of
        controls make up the variance: a treated unit may then be worse than any of them.
        """
        squared = (totals["squares"] / self.unit) ** 2
        scatter = totals["fourth"] - squared / np.maximum(n_controls, 1)
        return np.divide(
            2 * squared, scatter, out=np.full(scatter.shape, np.inf), where=scatter > 0
        )
