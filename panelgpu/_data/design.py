"""Who is treated when. The design always lives on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import Labels, PanelError
from .backend import Host, as_array, to_host

_MASK_CELLS = 2**22  # read at a time from a mask, which may be as large as the panel


@dataclass(frozen=True, eq=False)
class Design:
    """Cohorts, numbered from the never treated (0) to the earliest adopters.

    Corner ``c`` is cohorts ``0..c`` over the first ``n_pre[c]`` periods. Block ``(i, c)`` is
    cohort ``i`` over the periods for which ``c`` is the last untreated cohort.
    """

    cohort_of: Host  # of each unit; -1 leaves the unit out
    n_pre: Host  # untreated periods of each cohort
    sizes: Host  # units in each cohort
    clock: Host  # each period's place in time
    starts: Host  # each cohort's adoption on that clock

    @property
    def k(self) -> int:
        return len(self.n_pre)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cohort_of), len(self.clock)

    @cached_property
    def heights(self) -> Host:
        """Units in each corner."""
        return np.cumsum(self.sizes)

    @cached_property
    def treated(self) -> Host:
        """Cohorts by periods, true from adoption on."""
        return np.arange(self.shape[1]) >= self.n_pre[:, None]

    @cached_property
    def corner_of(self) -> Host:
        """For each period, the corner that holds all of its untreated units."""
        return np.sum(~self.treated, axis=0) - 1

    @cached_property
    def blocks(self) -> Host:
        """Cohorts by corners, true where that block has cells."""
        used = np.zeros(self.k, bool)
        used[self.corner_of] = True
        return np.tri(self.k, k=-1, dtype=bool) & used

    @property
    def adoption(self) -> Host:
        return np.append(self.n_pre, 0)[self.cohort_of]

    def units_of(self, cohorts: Any) -> Host:
        return np.flatnonzero(np.isin(self.cohort_of, cohorts))


def group_units(starts: Host, clock: Host) -> Design:
    """The design in which unit i adopts at ``starts[i]``; those at 0 or before are left out."""
    never = int(clock[-1]) + 1
    starts = np.clip(starts, 0, never)
    counts = np.zeros(never + 1, np.int64)
    np.add.at(counts, starts, 1)  # bincount would copy them all to 8 bytes each
    present = counts > 0
    present[: int(clock[0]) + 1], present[never] = False, True
    distinct = np.flatnonzero(present)[::-1]
    code = np.full(never + 1, -1, np.int16 if len(distinct) < 2**15 else np.int32)
    code[distinct] = np.arange(len(distinct))
    return Design(code[starts], np.searchsorted(clock, distinct), counts[distinct], clock, distinct)


def read_design(
    adoption: Any,
    shape: tuple[int, int],
    labels: Labels,
    clock: Host | None = None,
    starts: Host | None = None,
) -> Design:
    """Check ``adoption`` and group the units by it."""
    n_units, n_periods = shape
    adoption = as_array(adoption, "adoption")
    if tuple(adoption.shape) == shape:
        first = _first_treated(adoption, labels)
    elif tuple(adoption.shape) == (n_units,):
        first = _whole_columns(to_host(adoption[:]), n_periods, labels)
    else:
        raise PanelError(
            f"adoption has shape {tuple(adoption.shape)}, but Y has {n_units:,} units (rows) and "
            f"{n_periods:,} periods. Pass one first treated column for each unit, or a mask of "
            f"treated cells with shape {shape}."
        )
    if first.min() == 0:
        raise PanelError(
            f"No period is untreated for {labels.name_units(np.flatnonzero(first == 0))} "
            "(adoption 0), so there is nothing to forecast from. Drop them; if 0 means never "
            f"treated, write inf or {n_periods} instead."
        )
    if clock is None or starts is None:
        design = group_units(first, np.arange(n_periods))
    else:
        clock = np.asarray(clock, np.int64)
        starts = np.where(first == n_periods, clock[-1] + 1, starts).astype(np.int64)
        design = group_units(starts, clock)
    if design.k == 1:
        raise PanelError(
            f"No cell is treated: every adoption is at or after column {n_periods}. adoption "
            "counts columns of Y from 0, so convert years or dates to positions."
        )
    if design.sizes[0] == 0:
        last = int(design.n_pre[1])
        raise PanelError(
            f"There is no control for {labels.name_periods(np.arange(last, n_periods))}: no unit "
            f"is never treated. Keep only the first {last} periods, or use panelgpu.estimate, "
            "which does so."
        )
    return design


def _whole_columns(values: Host, n_periods: int, labels: Labels) -> Host:
    if values.dtype == bool:
        raise PanelError(
            "adoption holds one True or False a unit, which does not say when. Pass each unit's "
            "first treated column, or an N x T mask."
        )
    bad = ~(values >= 0)
    if values.dtype.kind == "f":
        bad |= values != np.floor(values)
    if bad.any():
        rows = np.flatnonzero(bad)
        raise PanelError(
            f"adoption is not a column position for {labels.name_units(rows)} (the first is "
            f"{values[rows[0]]}). Use whole numbers from 1 up, and inf or {n_periods} for never."
        )
    first = _per_unit(len(values), n_periods)
    return np.minimum(values, np.int64(n_periods), out=first, casting="unsafe")


def _per_unit(n_units: int, n_periods: int) -> Host:
    """Room for a column position a unit. It is kept narrow, as no memory limit can split it."""
    return np.empty(n_units, np.min_scalar_type(-n_periods - 1))


def _first_treated(mask: Any, labels: Labels) -> Host:
    n_units, n_periods = mask.shape
    first = _per_unit(n_units, n_periods)
    odd, off = np.zeros(n_units, bool), np.zeros(n_units, bool)
    step = max(1, _MASK_CELLS // n_periods)
    for start in range(0, n_units, step):
        rows = slice(start, min(start + step, n_units))
        values = to_host(mask[rows, :])
        treated = values == 1
        odd[rows] = np.any(~treated & (values != 0), axis=1)
        off[rows] = np.any(treated[:, :-1] & ~treated[:, 1:], axis=1)
        first[rows] = n_periods - treated.sum(axis=1)
    if odd.any():
        raise PanelError(
            "The mask of treated cells holds values other than 0 and 1 for "
            f"{labels.name_units(np.flatnonzero(odd))}. Pass a boolean mask."
        )
    if off.any():
        rows_off = np.flatnonzero(off)
        row = to_host(mask[int(rows_off[0]), :]) == 1
        when = labels.name_periods(np.flatnonzero(row[:-1] & ~row[1:])[:1] + 1)
        raise PanelError(
            f"Treatment switches off for {labels.name_units(rows_off)} (the first in {when}). The "
            "mask must be true in treated cells, from adoption to the end. Drop these units, or "
            "count them as exposed from their first treatment on."
        )
    return first
