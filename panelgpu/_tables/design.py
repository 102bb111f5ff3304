"""Read who is observed and treated when, and notice if unit and time have changed places."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from panelgpu._errors import PanelError, PanelWarning
from panelgpu._tables.absent import read_absent
from panelgpu._tables.adoption import Adoption, from_adoption
from panelgpu._tables.aggregate import combine_outcome
from panelgpu._tables.columns import Table
from panelgpu._tables.fields import Field, as_field, read_field
from panelgpu._tables.grid import Grid, build_grid
from panelgpu._tables.instants import DATE, Style, as_dates, read_moments
from panelgpu._tables.labels import count, distinct
from panelgpu._tables.layout import Layout, check_roles, plan_scan
from panelgpu._tables.scratch import blocks, by_rows
from panelgpu._tables.spellings import check_spellings
from panelgpu._tables.treatment import from_treatment

_TIME_NAMES = {"year", "quarter", "month", "week", "day", "date", "time", "period", "wave", "t"}
# Enough rows to tell dates from names.
_SAMPLE = 200


# The whole grid, its N x T outcome (NaN where unknown), where that is known, and who adopts when.
Design = tuple[Grid, np.ndarray, np.ndarray, Adoption]


def read_design(data: Any, layout: Layout, progress: bool = False) -> Design:
    """Lay out the outcome and find the adoption dates."""
    table = Table(data, layout.roles(), plan_scan(layout, progress))
    check_roles(layout.roles())
    advice = f"pass unit={layout.time!r} and time={layout.unit!r}"
    try:
        grid, outcome, has_outcome, adopted = _read(table, layout)
    except PanelError as error:
        unit, time = _time_likeness(table, layout)
        if unit < time or not _reads_when_swapped(table, layout):
            raise
        if unit > time:
            raise PanelError(
                f"unit={layout.unit!r} and time={layout.time!r} look swapped: the table is a "
                f"panel with staggered adoption only if you {advice}."
            ) from error
        raise PanelError(f"{error} If unit and time are swapped, {advice}.") from error
    if str(layout.unit).lower() in _TIME_NAMES and _time_likeness(table, layout)[1] == 0:
        note = f"Column {layout.unit!r} is read as the units. If it holds the periods, {advice}."
        grid.note(note, PanelWarning)
    read_absent(grid, outcome, has_outcome)
    return grid, outcome, has_outcome, adopted


def read_later(grid: Grid, role: str, name: Hashable, labelled: bool = False) -> Field:
    """Any column as it was at the fit. That of a file or a query comes on a grid of its own."""
    if (table := grid.table.collect_with(role, name)) is None:
        field = read_field(grid, role, name, labelled)
        grid.table.check_unchanged(role, name)
        return field
    again, outcome = _read_outcome(table, grid.layout)
    if not (
        again.units.equals(grid.units)
        and again.periods.equals(grid.periods)
        and all(
            # A query may add up in another order each time it runs.
            np.allclose(now, before, rtol=1e-6, atol=0, equal_nan=True)
            for now, before in blocks(outcome, _read_outcome(grid.table, grid.layout)[1])
        )
    ):
        raise PanelError(
            f"The file or query gives other rows now than when it was fitted, so {name!r} "
            "cannot be read from it. Collect the table, and fit again."
        )
    return read_field(again, role, name, labelled)


def _read_outcome(table: Table, layout: Layout) -> tuple[Grid, np.ndarray]:
    """Index the table's rows, and lay out its outcome with NaN in the absent cells."""
    grid = build_grid(table, layout, column := table.column("outcome", layout.outcome))
    field = as_field(column, "outcome", grid)
    field.refuse_if_blank(values := field.as_numbers())
    return combine_outcome(grid, values) if layout.aggregate else (grid, grid.spread(values)[0])


def _read(table: Table, layout: Layout) -> Design:
    grid, outcome = _read_outcome(table, layout)
    if layout.anticipation >= len(grid.periods):
        raise PanelError(
            f"anticipation={layout.anticipation} leaves no untreated period: column "
            f"{layout.time!r} has {count(len(grid.periods), 'period')}. Pass a smaller number."
        )
    has_outcome = by_rows(lambda values: ~np.isnan(values), outcome)
    check_spellings(grid, has_outcome)
    adopted = from_adoption(grid) if layout.treatment is None else from_treatment(grid, has_outcome)
    return grid, outcome, has_outcome, adopted


def _reads_when_swapped(table: Table, layout: Layout) -> bool:
    """Whether the other way round some units adopt within the panel, and stay treated."""
    swapped = replace(
        layout,
        unit=layout.time,
        time=layout.unit,
        anticipation=0,
        reversals="error",
        absent="missing",
        freq=None,
    )
    try:
        grid, _, _, adopted = _read(table, swapped)
    except PanelError:
        return False
    return bool(((adopted.position > 0) & (adopted.position < len(grid.periods))).any())


def _time_likeness(table: Table, layout: Layout) -> list[int]:
    """Count the signs, in its name and its values, that the unit and the time column are time."""
    signs = []
    for role, name in (("unit", layout.unit), ("time", layout.time)):
        labels = distinct(table.column(role, name).values.head(_SAMPLE))[1]
        dates = as_dates(read_moments(labels, Style(time_format=layout.time_format)))
        signs.append(int((dates.scale == DATE).all()) + (str(name).lower() in _TIME_NAMES))
    return signs
