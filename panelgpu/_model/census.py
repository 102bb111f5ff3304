"""The first pass over a panel with holes or covariates: count its cells, and draw some rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.array import Native
from .._data.backend import HOST, Array, Host, to_host
from .._data.design import Design, group_units
from .._data.sizing import window_cells
from .._data.slab import TRAITS, Reading, Slab
from .._data.slabs import Slabs, Totals
from .._data.strata import lottery
from .._errors import Labels, PanelError
from .plan import Spacing, representatives


@dataclass(frozen=True, eq=False)
class Census:
    observed: Host  # k x T counts of observed untreated cells
    rows: Host  # of the units drawn
    values: Host  # (1 + covariates) x rows x T: their untreated cells


def present(slab: Slab, names: tuple[str, ...]) -> Native:
    """Where the outcome and every covariate of an untreated cell is finite."""
    seen = slab.untreated
    for name in names:
        finite = slab.xp.isfinite(slab.read(name, 0, slab.n_pre))
        seen = finite if seen is None else seen & finite
    return seen


def _infinite(slab: Slab, names: tuple[str, ...]) -> Array:
    found = slab.xp.isinf(slab.read(names[0], 0, slab.n_pre))
    for name in names[1:]:
        found = found | slab.xp.isinf(slab.read(name, 0, slab.n_pre))
    return found


def _count(
    names: tuple[str, ...], spacings: Spacing | None, slab: Slab
) -> tuple[slice, Host | None, Host, list[Host]]:
    """The slab's cohorts; unless it is complete, their counts; and the rows drawn, with values.

    The counts have a row for each cohort: its units with an infinite cell, its units with no
    observed cell, and its missing cells in each period.
    """
    xp, seen, counts = slab.xp, present(slab, names), None
    if not bool(xp.all(seen)):
        empty = slab.real(~xp.any(seen, axis=1))[None, :]
        infinite = slab.real(xp.any(_infinite(slab, names), axis=1))[None, :]
        parts = [slab.by_cohort(x) for x in (infinite, empty, slab.real(~seen).T)]
        counts = np.rint(to_host(xp.concat(parts))).astype(np.int32).T
    if spacings is None:
        return slab.cohorts, counts, np.empty(0, int), []
    weight = 1.0
    if TRAITS in slab.arrays:  # they are standardized, so a rare category is drawn whole
        weight = np.maximum(np.mean(slab.arrays[TRAITS][slab.piece.rows] ** 2, axis=1), 1)
    drawn = np.flatnonzero(lottery(slab.positions) * spacings[min(slab.cohort, 1)] < weight)
    return slab.cohorts, counts, slab.positions[drawn], [slab.fetch(x, drawn) for x in names]


def _faults(names: tuple[str, ...], slab: Slab) -> Array:
    xp, seen = slab.xp, present(slab, names)
    flags = [xp.any(_infinite(slab, names), axis=1), ~xp.all(seen, axis=1), ~xp.any(seen, axis=1)]
    return slab.real(xp.stack(flags, axis=1))


def _first_seen(names: tuple[str, ...], slab: Slab) -> Array:
    return slab.wide(slab.xp.argmax(slab.real(present(slab, names)), axis=1))[:, None]


def first_observed(slabs: Slabs) -> Host:
    """Each unit's first observed period."""
    compute = partial(_first_seen, slabs.data_names)
    return slabs.collect("Finding entries", compute, 1, "float64", on_host=True)[:, 0]


def _add_infinite(names: tuple[str, ...], slab: Slab, totals: Totals) -> None:
    totals["periods"][: slab.n_pre] += slab.wide(slab.xp.any(_infinite(slab, names), axis=0))


def take_census(
    slabs: Slabs, design: Design, spacings: Spacing | None, may_fill: bool, labels: Labels
) -> Census:
    """Count the observed cells, and draw at any ``spacings``. Unusable values are an error."""
    names, full = slabs.data_names, design.sizes[:, None] * ~design.treated
    parts = slabs.gather("Finding holes", partial(_count, names, spacings), banded=True)
    lacking = np.zeros((design.k, design.shape[1] + 2), np.int64)
    for cohorts, counts, _, _ in parts:
        if counts is not None:
            lacking[cohorts, : counts.shape[1]] += counts
    (n_infinite, n_empty), lacking = lacking[:, :2].sum(axis=0), lacking[:, 2:] * ~design.treated
    what = "Y" if len(names) == 1 else "Y or a covariate"

    def units(fault: int) -> str:
        flags = slabs.collect("Naming units", partial(_faults, names), 3, "float32", on_host=True)
        return labels.name_units(np.flatnonzero(flags[:, fault] == 1))

    if n_infinite:
        visit, shapes = partial(_add_infinite, names), {"periods": design.shape[1:]}
        periods = slabs.accumulate("Naming periods", visit, shapes)["periods"]
        raise PanelError(
            f"{what} is infinite in untreated cells of {units(0)}, in "
            f"{labels.name_periods(np.flatnonzero(periods))}. Untreated cells must be "
            "finite: correct them, or mark them as missing with NaN."
        )
    if (count := lacking.sum()) and not may_fill:
        raise PanelError(
            f"{what} is NaN in {count:,} untreated cell{'s' * int(count > 1)}, of {units(1)} in "
            f"{labels.name_periods(np.flatnonzero(lacking.any(axis=0)))}. Untreated cells must "
            'be finite: correct them, or pass missing="fill" to fill them from the model.'
        )
    if n_empty:
        raise PanelError(
            f"No untreated cell is observed for {units(2)}, so there is nothing to fill from. "
            "Drop them, or use panelgpu.estimate, which does so."
        )
    rows = np.concatenate([part[2] for part in parts])
    values, start = np.zeros((len(names), len(rows), design.shape[1])), 0
    for _, _, drawn, layers in parts:
        for whole, layer in zip(values, layers, strict=False):
            whole[start : start + len(drawn), : layer.shape[1]] = layer
        start += len(drawn)
    return Census(full - lacking, rows, values)


def small_panel(slabs: Slabs, design: Design, census: Census) -> tuple[Slabs, Design, Host]:
    """The units drawn as a panel on the host, its design, and its counts of observed cells.

    Each adoption moves back to a date that scores the rank, so that there are few cohorts.
    """
    dates = np.unique(design.n_pre[[0, -1, *representatives(design)[0]]])
    adoption = design.n_pre[design.cohort_of[census.rows]]
    adoption = dates[np.searchsorted(dates, adoption, side="right") - 1]
    periods = np.arange(design.shape[1])
    seen = np.isfinite(census.values).all(axis=0) & (periods < adoption[:, None])
    small = group_units(adoption * seen.any(axis=1), periods)
    arrays = dict(zip(slabs.data_names, census.values, strict=True))
    if TRAITS in slabs.arrays:
        arrays[TRAITS] = slabs.arrays[TRAITS][census.rows]
    reading = Reading("float64", slabs.reading.level)
    cells = window_cells(HOST, slabs.cells or seen.size)
    panel = Slabs(
        arrays, small.cohort_of, small.n_pre, HOST, reading, cells, keep=True, may_keep=True
    )
    observed = np.array([seen[small.cohort_of == c].sum(axis=0) for c in range(small.k)])
    return panel, small, observed
