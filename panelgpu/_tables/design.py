"""Read who is observed and treated when, and notice if unit and time have changed places."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._tables.adoption import Adoption, from_adoption
from panelgpu._tables.aggregate import combine_outcome
from panelgpu._tables.columns import Table, numbers
from panelgpu._tables.grid import Grid, build_grid
from panelgpu._tables.instants import DATE, Style, as_dates, read_moments
from panelgpu._tables.labels import count, distinct
from panelgpu._tables.layout import Layout, is_by_unit
from panelgpu._tables.scratch import by_rows
from panelgpu._tables.spellings import check_spellings
from panelgpu._tables.treatment import from_treatment
from panelgpu._tables.units import read_entries

_TIME_NAMES = {"year", "quarter", "month", "week", "day", "date", "time", "period", "wave", "t"}
# Enough rows to tell dates from names.
_SAMPLE = 200


@dataclass(frozen=True)
class Design:
    """The whole grid, with its N x T outcome (NaN where unknown) and each unit's adoption."""

    grid: Grid
    outcome: np.ndarray
    has_outcome: np.ndarray
    adopted: Adoption
    notes: tuple[str, ...]


def read_design(table: Table, layout: Layout) -> Design:
    """Lay out the outcome and find the adoption dates."""
    advice = f"pass unit={layout.time!r} and time={layout.unit!r}"
    try:
        design = _read(table, layout)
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
        warn(note, PanelWarning)
        return replace(design, notes=(*design.notes, note))
    return design


def read_outcome(table: Table, layout: Layout) -> tuple[Grid, np.ndarray]:
    """Index the table's rows, and lay out its outcome with NaN in the absent cells."""
    unit, time = (table.column(role, getattr(layout, role)).labelled() for role in ("unit", "time"))
    column = table.column("outcome", layout.outcome)
    has_blanks = any(pd.isna(part).any() for part in column.numbers or [column.values])
    grid = build_grid(unit, time, len(table), has_blanks, layout)
    values = numbers(column, "outcome", grid.name_row)
    if all(np.isnan(part).all() for part in values):
        raise PanelError(
            f"The outcome column {layout.outcome!r} is missing in every row. Check the table."
        )
    if layout.aggregate is None:
        return grid, grid.spread(values, np.nan)
    weights = None
    if layout.weights is not None and not is_by_unit(layout.weights):
        weights = numbers(table.column("weights", layout.weights), "weights", grid.name_row)
    return combine_outcome(grid, values, weights, layout)


def _read(table: Table, layout: Layout) -> Design:
    grid, outcome = read_outcome(table, layout)
    if layout.anticipation >= len(grid.periods):
        raise PanelError(
            f"anticipation={layout.anticipation} leaves no untreated period: column "
            f"{layout.time!r} has {count(len(grid.periods), 'period')}. Pass a smaller number."
        )
    has_outcome = by_rows(lambda values: ~np.isnan(values), outcome)
    notes = check_spellings(grid.units, has_outcome, layout.unit)
    if layout.treatment is not None:
        adopted = from_treatment(
            table.column("treatment", layout.treatment).labelled(), grid, has_outcome, layout
        )
    else:
        dates = read_entries(layout.adoption, "adoption", table, grid)
        adopted = from_adoption(dates, layout.never, layout.anticipation)
    return Design(grid, outcome, has_outcome, adopted, (*grid.notes, *grid.timeline.notes, *notes))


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
        design = _read(table, swapped)
    except PanelError:
        return False
    position = design.adopted.position
    return bool(((position > 0) & (position < len(design.grid.periods))).any())


def _time_likeness(table: Table, layout: Layout) -> list[int]:
    """Count the signs, in its name and its values, that the unit and the time column are time."""
    signs = []
    for role, name in (("unit", layout.unit), ("time", layout.time)):
        labels: pd.Index = distinct(table.column(role, name).values.head(_SAMPLE))[1]
        dates = as_dates(read_moments(labels, Style(time_format=layout.time_format)))
        signs.append(int((dates.scale == DATE).all()) + (str(name).lower() in _TIME_NAMES))
    return signs
