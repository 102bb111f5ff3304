"""Passes over the controls' forecast errors."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Shapes, Slabs, Totals, Visit
from .._data.strata import Sample
from .._forecast.controls import Controls, Errors
from .._forecast.fitted import Fitted
from .._forecast.tiles import Tile
from .._forecast.trends import FITTED_SIZES
from .._model.elimination import outer_rows
from .._sums.controls import ControlSums, ErrorSums, InfluenceSums, NoiseSums, SerialSums, TailSums
from .._sums.treated import TreatedSums
from .influence import Influence
from .noise import NoiseRatio
from .weights import add_up


def _sweep(
    source: Slabs | Sample, controls: Controls, visit: Visit, shapes: Shapes
) -> dict[str, Host]:
    """Visit the cohorts up to the last that has a wanted cell."""
    cohorts = range(int(np.flatnonzero(controls.wanted.any(axis=1))[-1]) + 1)
    return source.accumulate("Forecasting controls", visit, shapes, cohorts, banded=True)


def _for_control_term(fitted: Fitted, slabs: Slabs) -> Slabs | Sample:
    """A trend by weight rests on the few heaviest controls, which a sample would miss."""
    return slabs if FITTED_SIZES in slabs.arrays else fitted.sample_of(slabs)


def _add_errors(slab: Slab, tile: Tile, z: Array, rho: Array | None, totals: Totals) -> None:
    """`ErrorSums`, along the last axis of one total."""
    xp, sums = slab.xp, totals["errors"]
    sums[(*tile.cells[:2], 0)] += slab.wide(slab.backend.sum_squares(z, -1))
    powers = None if rho is None else xp.concat([rho, rho * rho], axis=1)
    if tile.precision is not None:
        weights = tile.sums(tile.precision[:, None, :] * (1.0 if powers is None else powers))
    elif powers is not None:
        weights = (slab.by_cohort(powers) @ slab.put(tile.untreated.T)).mT
    else:
        weights = slab.put((tile.untreated @ slab.sizes)[:, None])
    sums[(*tile.cells[:2], slice(1, 3))] += slab.wide(weights)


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


def _add_serial(slab: Slab, tile: Tile, z: Array, first: int, width: int, totals: Totals) -> None:
    """`SerialSums`, for bins of this ``width`` from period ``first`` on."""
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


def sum_controls(
    fitted: Fitted,
    slabs: Slabs,
    treated: TreatedSums,
    noise: NoiseRatio,
    pattern: Host | None = None,
) -> tuple[ControlSums, Host | None]:
    """For placebo averages; and given a k x T ``pattern`` a of weights, k x P x P forms.

    Such a form of a unit's features is its control term, ``sum_j (sum_t a_t u_ij d_jt)^2``.
    """
    estimand, regressions, solution = treated.estimand, fitted.regressions, fitted.solution
    design, unit, wanted = solution.design, solution.model.noise_unit, estimand.wanted
    control = Influence(estimand, treated.wu(regressions.bread), unit, estimand.joint)
    shares = treated.normalized(treated.weight) / np.maximum(regressions.count, 1)
    own = replace(control, table=shares, joint=False)
    shapes = {"errors": (*wanted.shape, 3), "control": control.shape, "own": own.shape}
    first, width = int(design.n_pre[-1]), solution.plan.serial_bin
    bins = np.maximum(np.arange(design.shape[1]) - first, 0) // width
    if estimand.spans_periods:
        # A bin is always read whole, so that its correlations do not depend on the average.
        edges = np.searchsorted(bins, range(bins[-1] + 1))
        wanted = np.logical_or.reduceat(wanted, edges, axis=1)[:, bins] & design.treated
        pairs = (design.k, len(edges), len(edges))
        shapes |= {"products": pairs, "paired": pairs, "squares": pairs[:2]}
    controls, table = fitted.controls(wanted), None
    if pattern is not None:
        table = pattern[:, :, None] * regressions.bread.reshape(*wanted.shape, -1)
        shapes["units"] = (design.k, *regressions.bread.shape[2:])
    narrows = solution.plan.float32_errors

    def visit(slab: Slab, totals: Totals) -> None:
        slab = slab.narrowed() if narrows else slab
        on_control, on_own = (slab.zeros(estimand.size, slab.size) for _ in range(2))
        for errors in controls.errors(slab, table is not None):
            z, rho = noise.standardize(slab, errors)
            control.add(slab, errors, errors.weighted(errors.hc3), on_control)
            _add_errors(slab, errors.tile, z, rho, totals)
            if not noise.is_equal:
                own.add(slab, errors, z, on_own)
            if estimand.spans_periods:
                _add_serial(slab, errors.tile, z, first, width, totals)
            if table is not None:
                _add_unit_meat(table, slab, errors, totals)
        control.square(slab, on_control, totals["control"])
        if not noise.is_equal:
            own.square(slab, on_own, totals["own"])

    totals, serial = _sweep(_for_control_term(fitted, slabs), controls, visit, shapes), None
    if estimand.spans_periods:
        serial = SerialSums(bins, totals["products"], totals["paired"], totals["squares"])
    influence = control.read(totals["control"])
    errors = ErrorSums(*np.moveaxis(totals["errors"], 2, 0))
    # With equal noise the control term's influence shows the same tails.
    tails = influence if noise.is_equal else own.read(totals["own"])
    return ControlSums(influence, tails, errors, serial), totals.get("units")


def sum_influence(fitted: Fitted, slabs: Slabs, treated: TreatedSums) -> InfluenceSums:
    """Of ``x_j = sum_it w_it u_ij d_jt / sqrt(1 - h_j)``, over all controls."""
    estimand, unit = treated.estimand, fitted.solution.model.noise_unit
    influence = Influence(estimand, treated.wu(fitted.regressions.bread), unit, estimand.joint)
    controls = fitted.controls(estimand.wanted)

    def visit(slab: Slab, totals: Totals) -> None:
        x = slab.zeros(estimand.size, slab.size)
        for errors in controls.errors(slab, pairs=False):
            influence.add(slab, errors, errors.weighted(errors.hc2), x)
        influence.square(slab, x, totals["sums"])

    return influence.read(_sweep(slabs, controls, visit, {"sums": influence.shape})["sums"])


def sum_cells(fitted: Fitted, noise: NoiseRatio | None) -> tuple[Host, ErrorSums]:
    """k x T x P x P forms that give ``sum_j u_ij^2 d_jt^2`` from a unit's features, and the sums.

    With a ``noise`` ratio they are for placebos: d is HC3, and a sample may stand for the controls.
    Without, d is HC2 and the sums are 0.
    """
    bread = fitted.regressions.bread
    unit = fitted.solution.model.noise_unit
    controls = fitted.controls()

    def visit(slab: Slab, totals: Totals) -> None:
        for errors in controls.errors(slab):
            values = errors.weighted(errors.hc2 if noise is None else errors.hc3)
            pairs = outer_rows(slab.xp, errors.instruments) / unit  # keeps fourth powers in range
            totals["meat"][errors.tile.cells] += slab.wide((values * values) @ pairs.mT)
            if noise is not None:
                _add_errors(slab, errors.tile, *noise.standardize(slab, errors), totals)

    shapes = {"meat": (*bread.shape[:2], bread.shape[2] ** 2), "errors": (*bread.shape[:2], 3)}
    source = fitted.slabs if noise is None else _for_control_term(fitted, fitted.slabs)
    meat, sums = _sweep(source, controls, visit, shapes).values()
    return bread @ meat.reshape(bread.shape) @ bread.mT * unit, ErrorSums(*np.moveaxis(sums, 2, 0))


def sum_squared_errors(fitted: Fitted, cells: Host) -> Host:
    """k x T: ``sum_j (d_jt / (1 - h_j))^2`` in these cells."""
    source, controls = fitted.sample_of(fitted.slabs), fitted.controls(cells)

    def visit(slab: Slab, totals: Totals) -> None:
        for errors in controls.errors(slab, pairs=False):
            squares = slab.backend.sum_squares(errors.weighted(errors.hc3), -1)
            totals["squares"][errors.tile.cells] += slab.wide(squares)

    return _sweep(source, controls, visit, {"squares": cells.shape})["squares"]


def sum_tails(
    fitted: Fitted, source: Slabs | Sample, noise: NoiseRatio, variances: Host, edges: Host
) -> TailSums:
    """Of the standardized errors, in the k x T cells whose ``variances`` are positive."""
    controls, counts = fitted.controls(variances > 0), np.maximum(fitted.regressions.precision, 1.0)

    def visit(slab: Slab, totals: Totals) -> None:
        xp, over_time = slab.xp, slab.zeros(1, slab.size)
        for errors in controls.errors(slab, pairs=False):
            (z, rho), tile = noise.standardize(slab, errors), errors.tile
            z = xp.reshape(z if rho is None else z / xp.sqrt(rho), (-1, slab.size))
            z = xp.take(z, slab.index(np.flatnonzero(tile.valid)), axis=0)
            variance, count = (x[tile.cells[:2]][tile.valid][:, None] for x in (variances, counts))
            z, count = z * slab.put(variance**-0.5), slab.put(count)
            squares = z * z
            powers = [xp.sum(x, axis=1) for x in (z, squares, squares * z, squares * squares)]
            totals["powers"] += add_up(slab, xp.stack(powers))
            over_time[0, :] += xp.sum(z, axis=0)
            # A treated unit has no part in its period's variance, so a control's is taken out too.
            z = z * xp.sqrt((count - 1) / xp.maximum(count - squares, slab.zeros() + 1e-6))
            ordered, above = xp.sort(xp.reshape(z, (-1,)), stable=False), slab.shared(edges)
            totals["beyond"][0, :] += slab.wide(xp.searchsorted(ordered, -above))
            totals["beyond"][1, :] += slab.wide(ordered.shape[0] - xp.searchsorted(ordered, above))
        totals["over time"] += slab.wide(slab.backend.sum_squares(over_time, -1))

    shapes = {"beyond": (2, len(edges)), "powers": (4,), "over time": (1,)}
    beyond, powers, over_time = _sweep(source, controls, visit, shapes).values()
    return TailSums(beyond, powers, float(over_time[0]))


def _add_residuals(slab: Slab, corners: slice, rss: Array, dof: Array, totals: Totals) -> None:
    used = slab.real(dof > 0)
    for j, row in enumerate([rss, dof, rss * rss / (dof + (1 - used)), used]):
        totals["residuals"][corners, slab.cohorts, j] += slab.wide(slab.by_cohort(row))


def sum_noise(
    fitted: Fitted,
    source: Slabs | Sample,
    noise: NoiseRatio,
    cells: Host,
    prior_dofs: Host,
    powers: Host,
) -> NoiseSums:
    """For each pair of prior and power of the noise ratio, over the controls of k x T ``cells``."""
    controls, narrows = fitted.controls(cells), fitted.solution.plan.float32_errors

    def visit(slab: Slab, totals: Totals) -> None:
        # A cohort is no control in its own corner, so its residuals there are added apart.
        for member in slab.members:
            if cells[member.cohort].any():
                own, features = member.cohorts, noise.forecast.features(member)[None, ...]
                _add_residuals(member, own, *noise.residuals(member, own, features), totals)
        slab = slab.narrowed() if narrows else slab
        xp, dofs = slab.xp, slab.shared(prior_dofs)[:, None]
        for errors in controls.errors(slab, pairs=False):
            tile, root = errors.tile, errors.tile.root_precision
            rss, dof = noise.residuals(slab, tile.cohorts, errors.features, tile.batch)
            counted = slab.by_unit((counts := (1.0 * tile.valid) @ tile.untreated) > 0)
            _add_residuals(slab, tile.cohorts, rss * counted, dof * counted, totals)
            squares = errors.hc2 * errors.hc2
            weights = slab.by_unit(counts) if root is None else slab.backend.sum_squares(root, -2)
            for j, power in enumerate(powers.tolist()):
                prior = dofs * noise.prior(slab, power)
                inverse = (dof[:, None, :] + dofs) / (rss[:, None, :] + prior)
                logs = xp.sum(xp.log(inverse) * weights[:, None, :], axis=(0, 2))
                totals["logs"][j, :] += slab.wide(logs * -1.0)
                scaled = xp.sum(squares @ inverse.mT, axis=0)
                totals["squares"][j, tile.periods, :] += slab.wide(scaled)

    (k, n_periods), shape = cells.shape, (len(powers), len(prior_dofs))
    shapes = {"logs": shape, "squares": (shape[0], n_periods, shape[1]), "residuals": (k, k, 4)}
    return NoiseSums(**_sweep(source, controls, visit, shapes))
