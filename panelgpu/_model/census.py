"""The first pass over a panel with holes or covariates: count its cells, and draw some rows."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.array import Native
from .._data.backend import HOST, Array, Host, to_host
from .._data.design import Design, group_units
from .._data.sizing import window_cells
from .._data.slab import TRAITS, Reading, Slab
from .._data.slabs import Slabs
from .._data.strata import lottery
from .._errors import Labels, PanelError
from .plan import Spacing, representatives


@dataclass(frozen=True, eq=False)
class Census:
    observed: Host  # k x T counts of observed untreated cells
    incomplete: Host  # N: whether a unit has a hole
    rows: Host  # of the units drawn
    values: Host  # (1 + covariates) x rows x T: their untreated cells


@dataclass(frozen=True, eq=False)
class _Part:
    """What one slab gives."""

    cohorts: slice
    observed: Host  # its cohorts x periods
    incomplete: Host  # the rows of its units with holes
    empty: Host  # and of those with no observed cell
    is_infinite: bool
    drawn: Host
    values: list[Host]  # of the units drawn: the outcome and each covariate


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


def _count(names: tuple[str, ...], spacings: Spacing | None, slab: Slab) -> _Part:
    xp, seen, ends = slab.xp, present(slab, names), np.repeat(slab.ends, slab.sizes)
    observed = slab.sizes[:, None] * (np.arange(slab.n_pre) < slab.ends[:, None])
    counts, is_infinite = ends, False
    if not bool(xp.all(seen)):
        seen, is_infinite = slab.real(seen), bool(xp.any(_infinite(slab, names)))
        observed = np.rint(to_host(slab.by_cohort(seen.T))).astype(np.int32).T
        counts = np.rint(to_host(seen @ slab.put(np.ones(slab.n_pre))))
    rows, weight = slab.positions, 1.0
    if TRAITS in slab.arrays:  # they are standardized, so a rare category is drawn whole
        weight = np.maximum(np.mean(slab.arrays[TRAITS][slab.piece.rows] ** 2, axis=1), 1)
    spacing = np.inf if spacings is None else spacings[min(slab.cohort, 1)]
    drawn = np.flatnonzero(lottery(rows) * spacing < weight)
    values = [slab.fetch(name, drawn) for name in names if spacings]
    incomplete = rows[counts < ends].astype(np.min_scalar_type(rows.max()))
    return _Part(
        slab.cohorts, observed, incomplete, rows[counts == 0], is_infinite, rows[drawn], values
    )


def _first_seen(names: tuple[str, ...], slab: Slab) -> Array:
    return slab.wide(slab.xp.argmax(slab.real(present(slab, names)), axis=1))[:, None]


def first_observed(slabs: Slabs) -> Host:
    """Each unit's first observed period."""
    compute = partial(_first_seen, slabs.data_names)
    return slabs.collect("Finding entries", compute, 1, "float64", on_host=True)[:, 0]


def _find_infinite(names: tuple[str, ...], slab: Slab) -> tuple[Host, Host]:
    """The rows and the periods that have an infinite cell."""
    found = to_host(_infinite(slab, names))
    return slab.positions[found.any(axis=1)], np.flatnonzero(found.any(axis=0))


def take_census(
    slabs: Slabs, design: Design, spacings: Spacing | None, may_fill: bool, labels: Labels
) -> Census:
    """Count the observed cells, and draw at any ``spacings``. Unusable values are an error."""
    names, full = slabs.data_names, design.sizes[:, None] * ~design.treated
    parts = slabs.gather("Finding holes", partial(_count, names, spacings), banded=True)
    observed, incomplete = np.zeros_like(full), np.zeros(design.shape[0], bool)
    for part in parts:
        observed[part.cohorts, : part.observed.shape[1]] += part.observed
        incomplete[part.incomplete] = True
    what = "Y" if len(names) == 1 else "Y or a covariate"
    if any(part.is_infinite for part in parts):
        found = slabs.gather("Naming cells", partial(_find_infinite, names))
        units, periods = (np.unique(np.concatenate(x)) for x in zip(*found, strict=True))
        raise PanelError(
            f"{what} is infinite in untreated cells of {labels.name_units(units)}, in "
            f"{labels.name_periods(periods)}. Untreated cells must be "
            "finite: correct them, or mark them as missing with NaN."
        )
    if (count := (lacking := full - observed).sum()) and not may_fill:
        raise PanelError(
            f"{what} is NaN in {count:,} untreated cell{'s' * int(count > 1)}, of "
            f"{labels.name_units(np.flatnonzero(incomplete))} in "
            f"{labels.name_periods(np.flatnonzero(lacking.any(axis=0)))}. Untreated cells must "
            'be finite: correct them, or pass missing="fill" to fill them from the model.'
        )
    if (empty := np.sort(np.concatenate([part.empty for part in parts]))).size:
        raise PanelError(
            f"No untreated cell is observed for {labels.name_units(empty)}, so there is nothing "
            "to fill from. Drop them, or use panelgpu.estimate, which does so."
        )
    rows = np.concatenate([part.drawn for part in parts])
    values, start = np.zeros((len(names), len(rows), design.shape[1])), 0
    for part in parts:
        for whole, layer in zip(values, part.values, strict=False):
            whole[start : start + len(layer), : layer.shape[1]] = layer
        start += len(part.drawn)
    return Census(observed, incomplete, rows, values)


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
