"""Passes over the controls' forecast errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Shapes, Slabs, Totals
from .._data.strata import Sample
from .._forecast.controls import Controls, Errors
from .._forecast.fitted import Fitted
from .._forecast.trends import FITTED_SIZES
from .._model.elimination import outer_rows
from .._sums.controls import ControlSums, ErrorSums, InfluenceSums, SerialSums, TailSums
from .._sums.treated import TreatedSums
from .influence import Influence
from .noise import NoiseRatio

Add = Callable[[Slab, Errors, Totals], None]
Close = Callable[[Slab, Totals], None]


def _visit(
    controls: Controls, add: Add, close: list[Close], pairs: bool, slab: Slab, totals: Totals
) -> None:
    for errors in controls.errors(slab, pairs):
        add(slab, errors, totals)
    for finish in close:
        finish(slab, totals)


def sweep(
    source: Slabs | Sample,
    controls: Controls,
    add: Add,
    shapes: Shapes,
    *close: Close,
    pairs: bool = False,
) -> dict[str, Host]:
    """Call ``add`` on each tile of errors, and each of ``close`` after a slab's last tile.

    With ``pairs`` the tiles leave room to multiply each feature by each other.
    """
    cohorts = range(int(np.flatnonzero(controls.wanted.any(axis=1))[-1]) + 1)
    visit = partial(_visit, controls, add, list(close), pairs)
    return source.accumulate("Forecasting controls", visit, shapes, cohorts, banded=True)


def _for_control_term(fitted: Fitted, slabs: Slabs) -> Slabs | Sample:
    """A trend by weight rests on the few heaviest controls, which a sample would miss."""
    return slabs if FITTED_SIZES in slabs.arrays else fitted.sample_of(slabs)


def _add_errors(noise: NoiseRatio, slab: Slab, errors: Errors, totals: Totals) -> None:
    tile, root = errors.tile, errors.tile.root_precision
    squares = slab.backend.sum_squares(noise.standardize(slab, errors), -1)
    totals["errors"][(*tile.cells[:2], 0)] += slab.wide(squares)
    if root is None and noise.is_equal:
        weights = slab.put((tile.untreated @ slab.sizes)[:, None])
    else:
        rho = noise.reliability(slab, errors) ** 2
        rho = slab.xp.concat([rho, rho * rho], axis=1)
        if root is None:
            weights = (slab.by_cohort(rho) @ slab.put(tile.untreated.T)).mT
        else:
            weights = (root * root) @ rho.mT
    totals["errors"][(*tile.cells[:2], slice(1, 3))] += slab.wide(weights)


def _by_bin(slab: Slab, values: Array, start: int, width: int) -> Array:
    """From b x W x n to b x bins x n sums, for a tile whose first period is ``start``."""
    if width == 1:
        return values
    count, length, size = values.shape
    sums = slab.zeros(count, -(-(start % width + length) // width), size)
    for offset in range(min(width, length)):
        part, first = values[:, offset::width, :], (start % width + offset) // width
        sums[:, first : first + part.shape[1], :] += part
    return sums


def _add_serial(
    noise: NoiseRatio, first: int, width: int, slab: Slab, errors: Errors, totals: Totals
) -> None:
    tile, z = errors.tile, noise.standardize(slab, errors)
    binned = partial(_by_bin, slab, start=tile.periods.start - first, width=width)
    sums, squares = binned(z), binned(z * z)
    if tile.root_precision is None:
        squares = slab.by_cohort(squares)
        cells = binned(slab.put(tile.valid[:, :, None] & tile.untreated))
    else:
        cells = binned(slab.real(tile.root_precision > 0))
    start = (tile.periods.start - first) // width
    bins = slice(start, start + sums.shape[1])
    totals["products"][tile.cohorts, bins, bins] += slab.wide(sums @ sums.mT)
    totals["paired"][tile.cohorts, bins, bins] += slab.wide(squares @ cells.mT)
    totals["squares"][tile.cohorts, bins] += slab.wide(slab.xp.sum(squares, axis=2))


def _add_unit_meat(table: Host, slab: Slab, errors: Errors, totals: Totals) -> None:
    tile, (count, size, _) = errors.tile, errors.instruments.shape
    parts = slab.shared(table)[tile.cells].mT @ errors.weighted(errors.hc3)
    parts = slab.xp.reshape(parts, (count, size, size, slab.size))
    rows = slab.wide(slab.xp.sum(parts * errors.instruments[:, None, :, :], axis=2))
    totals["units"][tile.cohorts, ...] += rows @ rows.mT


@dataclass(frozen=True, eq=False)
class _AddAverages:
    noise: NoiseRatio
    control: Influence
    own: Influence | None
    others: list[Add]

    def __call__(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        self.control.add(slab, errors, errors.weighted(errors.hc3))
        if self.own is not None:
            self.own.add(slab, errors, self.noise.standardize(slab, errors))
        for add in self.others:
            add(slab, errors, totals)


def sum_controls(
    fitted: Fitted,
    slabs: Slabs,
    treated: TreatedSums,
    noise: NoiseRatio,
    joint: bool,
    pattern: Host | None = None,
) -> tuple[ControlSums, Host | None]:
    """For placebo averages; and given a k x T ``pattern`` a of weights, k x P x P forms.

    Such a form of a unit's features is its control term, ``sum_j (sum_t a_t u_ij d_jt)^2``.
    """
    estimand, regressions, solution = treated.estimand, fitted.regressions, fitted.solution
    design, unit, wanted = solution.design, solution.model.noise_unit, estimand.wanted
    control = Influence("control", estimand, treated.wu(regressions.bread), unit, joint)
    shares = treated.normalized(treated.weight) / np.maximum(regressions.count, 1)
    # With equal noise the control term's influence shows the same tails.
    own = None if noise.is_equal else Influence("own", estimand, shares, unit)
    influences = [control] if own is None else [control, own]
    shapes = {"errors": (*wanted.shape, 3)} | control.shapes | (own.shapes if own else {})
    others: list[Add] = [partial(_add_errors, noise)]
    first, width = int(design.n_pre[-1]), solution.plan.serial_bin
    bins = np.maximum(np.arange(design.shape[1]) - first, 0) // width
    if has_serial := joint or estimand.over_time:
        # A bin is always read whole, so that its correlations do not depend on the average.
        edges = np.searchsorted(bins, range(bins[-1] + 1))
        wanted = np.logical_or.reduceat(wanted, edges, axis=1)[:, bins] & design.treated
        pairs = (design.k, len(edges), len(edges))
        shapes |= {"products": pairs, "paired": pairs, "squares": pairs[:2]}
        others.append(partial(_add_serial, noise, first, width))
    if pattern is not None:
        table = pattern[:, :, None] * regressions.bread.reshape(*wanted.shape, -1)
        shapes["units"] = (design.k, *regressions.bread.shape[2:])
        others.append(partial(_add_unit_meat, table))
    source = _for_control_term(fitted, slabs)
    if solution.plan.float32_errors and isinstance(source, Slabs):
        source = source.with_reading(dtype="float32")
    add, close = _AddAverages(noise, control, own, others), [x.close for x in influences]
    totals = sweep(source, fitted.controls(wanted), add, shapes, *close, pairs=pattern is not None)
    sums = ControlSums(
        control.read(totals),
        influences[-1].read(totals),
        ErrorSums(*np.moveaxis(totals["errors"], 2, 0)),
        SerialSums(bins, totals["products"], totals["paired"], totals["squares"])
        if has_serial
        else None,
    )
    return sums, totals.get("units")


def _add_robust(influence: Influence, slab: Slab, errors: Errors, _: Totals) -> None:
    influence.add(slab, errors, errors.weighted(errors.hc2))


def sum_influence(fitted: Fitted, slabs: Slabs, treated: TreatedSums, joint: bool) -> InfluenceSums:
    """Of ``x_j = sum_it w_it u_ij d_jt / sqrt(1 - h_j)``, over all controls."""
    estimand, unit = treated.estimand, fitted.solution.model.noise_unit
    rows = Influence("control", estimand, treated.wu(fitted.regressions.bread), unit, joint)
    add, controls = partial(_add_robust, rows), fitted.controls(estimand.wanted)
    return rows.read(sweep(slabs, controls, add, rows.shapes, rows.close))


def _add_cells(
    noise: NoiseRatio | None, unit: float, slab: Slab, errors: Errors, totals: Totals
) -> None:
    values = errors.weighted(errors.hc2 if noise is None else errors.hc3)
    pairs = outer_rows(slab.xp, errors.instruments) / unit  # keeps fourth powers in range
    totals["meat"][errors.tile.cells] += slab.wide((values * values) @ pairs.mT)
    if noise is not None:
        _add_errors(noise, slab, errors, totals)


def sum_cells(fitted: Fitted, noise: NoiseRatio | None) -> tuple[Host, ErrorSums]:
    """k x T x P x P forms that give ``sum_j u_ij^2 d_jt^2`` from a unit's features, and the sums.

    With a ``noise`` ratio they are for placebos: d is HC3, and a sample may stand for the controls.
    Without, d is HC2 and the sums are 0.
    """
    bread, unit = fitted.regressions.bread, fitted.solution.model.noise_unit
    shapes = {"meat": (*bread.shape[:2], bread.shape[2] ** 2), "errors": (*bread.shape[:2], 3)}
    source = fitted.slabs if noise is None else _for_control_term(fitted, fitted.slabs)
    totals = sweep(source, fitted.controls(), partial(_add_cells, noise, unit), shapes, pairs=True)
    forms = bread @ totals["meat"].reshape(bread.shape) @ bread.mT * unit
    return forms, ErrorSums(*np.moveaxis(totals["errors"], 2, 0))


def _add_squares(slab: Slab, errors: Errors, totals: Totals) -> None:
    squares = slab.backend.sum_squares(errors.weighted(errors.hc3), -1)
    totals["squares"][errors.tile.cells] += slab.wide(squares)


def sum_squared_errors(fitted: Fitted, cells: Host) -> Host:
    """k x T: ``sum_j (d_jt / (1 - h_j))^2`` in these cells."""
    source, controls = fitted.sample_of(fitted.slabs), fitted.controls(cells)
    return sweep(source, controls, _add_squares, {"squares": cells.shape})["squares"]


@dataclass(frozen=True, eq=False)
class _Histogram:
    noise: NoiseRatio
    scale: Host  # k x T x 1: one over the deviation of a standardized error
    count: Host  # k x T x 1: controls
    edges: Host

    def add(self, slab: Slab, errors: Errors, totals: Totals) -> None:
        xp, (cohorts, periods) = slab.xp, np.nonzero(errors.tile.valid)
        z = self.noise.standardize(slab, errors) / self.noise.reliability(slab, errors)
        places = slab.index(cohorts * z.shape[1] + periods)
        z = xp.take(xp.reshape(z, (-1, slab.size)), places, axis=0)
        cells = cohorts + errors.tile.cohorts.start, periods + errors.tile.periods.start
        z *= slab.put(self.scale[cells])
        squares, count = z * z, slab.put(self.count[cells])
        powers = [xp.sum(x, axis=1) for x in (z, squares, squares * z, squares * squares)]
        totals["powers"] += xp.sum(slab.wide(xp.stack(powers)), axis=1)
        self._over_time(slab)[0, :] += xp.sum(z, axis=0)
        # A treated unit has no part in its period's variance, so a control's is taken out too.
        z = z * xp.sqrt((count - 1) / xp.maximum(count - squares, slab.zeros() + 1e-6))
        ordered, edges = xp.sort(xp.reshape(z, (-1,)), stable=False), slab.shared(self.edges)
        totals["beyond"][0, :] += slab.wide(xp.searchsorted(ordered, -edges))
        totals["beyond"][1, :] += slab.wide(ordered.shape[0] - xp.searchsorted(ordered, edges))

    def _over_time(self, slab: Slab) -> Array:
        return slab.once("errors over time", lambda: slab.zeros(1, slab.size))

    def close(self, slab: Slab, totals: Totals) -> None:
        totals["over time"] += slab.wide(slab.backend.sum_squares(self._over_time(slab), -1))


def sum_tails(
    fitted: Fitted, source: Slabs | Sample, noise: NoiseRatio, variances: Host, edges: Host
) -> TailSums:
    """Of the standardized errors, in the k x T cells whose ``variances`` are positive."""
    scale = np.where(variances > 0, variances, np.inf)[:, :, None] ** -0.5
    counts = _Histogram(
        noise, scale, np.maximum(fitted.regressions.precision, 1.0)[..., None], edges
    )
    shapes = {"beyond": (2, len(edges)), "powers": (4,), "over time": (1,)}
    totals = sweep(source, fitted.controls(variances > 0), counts.add, shapes, counts.close)
    return TailSums(totals["beyond"], totals["powers"], float(totals["over time"][0]))
