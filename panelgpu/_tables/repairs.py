"""Set aside the units and periods about which the untreated cells say nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from panelgpu._errors import (
    AlwaysTreatedWarning,
    DroppedDataWarning,
    PanelError,
    PanelWarning,
    warn,
)
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, show, show_some

# One control gives a forecast, and it takes a second to say how wrong that is.
_FEWEST_CONTROLS = 2


@dataclass(frozen=True)
class Dropped:
    """What was left out of the fit, or filled in.

    Attributes
    ----------
    always_treated : list
        Units that are treated, or anticipate it, from their first row on.
    units : list
        Other units that have no observed untreated cell to learn from.
    periods : list
        Periods with fewer than two observed untreated units.
    treated_cells_in_periods : int
        Observed treated cells that were lost with those periods.
    treated_cells_missing : int
        Treated cells that lack an outcome or a covariate, and so enter no average.
    cells_missing_covariates : int
        Cells, treated or not, whose outcome is unused because a covariate is missing.
    filled_cells : int
        Missing untreated cells, filled from the model.
    notes : tuple of str
        The same in words.
    """

    always_treated: list[Any]
    units: list[Any]
    periods: list[Any]
    treated_cells_in_periods: int
    treated_cells_missing: int
    cells_missing_covariates: int
    filled_cells: int
    notes: tuple[str, ...]


def repair(
    grid: Grid, start: np.ndarray, has_outcome: np.ndarray, usable: np.ndarray, anticipation: int
) -> tuple[np.ndarray, np.ndarray, Dropped]:
    """Return the rows and columns to keep and an account of the rest, with a warning for each.

    ``start`` is each unit's first affected period; ``usable`` marks the cells that have an
    outcome and all covariates.
    """
    treated = np.arange(usable.shape[1]) >= start[:, None]
    untreated = usable & ~treated
    # Dropping a unit with no cell in the kept periods takes nothing from those periods, so one
    # round is already stable.
    kept_periods = np.count_nonzero(untreated, axis=0) >= _FEWEST_CONTROLS
    kept_units = (untreated & kept_periods).any(axis=1)
    always = start <= (grid.present | has_outcome).argmax(axis=1)
    rows, columns = np.flatnonzero(kept_units), np.flatnonzero(kept_periods)

    observed_treated = np.count_nonzero(crop(usable & treated, rows, None), axis=0)
    n_effects = int(observed_treated[columns].sum())
    if n_effects == 0:
        raise _nothing_to_estimate(grid, start, always, kept_periods, observed_treated)
    n_treated = int((len(columns) - np.searchsorted(columns, start[rows])).sum())
    untreated = crop(untreated, rows, columns)
    _check_connected(grid, untreated, columns)

    facts: dict[str, Any] = {
        "always_treated": grid.units[always].tolist(),
        "units": grid.units[~kept_units & ~always].tolist(),
        "periods": grid.periods[~kept_periods].tolist(),
        "treated_cells_in_periods": int(observed_treated.sum()) - n_effects,
        "treated_cells_missing": n_treated - n_effects,
        "cells_missing_covariates": int(
            np.count_nonzero(crop(has_outcome & ~usable, rows, columns))
        ),
        "filled_cells": untreated.size - n_treated - int(np.count_nonzero(untreated)),
    }
    no_never = bool((start < usable.shape[1]).all())
    notes = _describe(Dropped(**facts, notes=()), anticipation, no_never)
    for note, category in notes:
        if category is not None:
            warn(note, category)
    return rows, columns, Dropped(**facts, notes=tuple(note for note, _ in notes))


def crop(values: np.ndarray, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
    """Keep some rows and columns, with no copy when that is all of them."""
    if len(rows) < values.shape[0]:
        values = values.take(rows, axis=0)
    if columns is not None and len(columns) < values.shape[1]:
        values = values.take(columns, axis=1)
    return values


def _describe(
    dropped: Dropped, anticipation: int, no_never: bool
) -> list[tuple[str, type[PanelWarning] | None]]:
    notes: list[tuple[str, type[PanelWarning] | None]] = []
    if units := dropped.always_treated:
        state = "treated or anticipating it" if anticipation else "treated"
        text = (
            f"Set aside {count(len(units), 'always-treated unit')} ({show_some(units)}): {state} "
            "from the first row on, with no untreated period to learn from."
        )
        notes.append((text, AlwaysTreatedWarning))
    if units := dropped.units:
        text = (
            f"Left out {count(len(units), 'unit')} with no observed untreated period to learn "
            f"from ({show_some(units)})."
        )
        notes.append((text, DroppedDataWarning))
    if periods := dropped.periods:
        text = (
            f"Left out {count(len(periods), 'period')} with fewer than {_FEWEST_CONTROLS} observed "
            f"untreated units ({show_some(periods)}), holding "
            f"{count(dropped.treated_cells_in_periods, 'treated cell')}."
        )
        if no_never:
            text += " There is no never-treated unit, so the last to adopt serve as controls."
        notes.append((text, DroppedDataWarning))
    if number := dropped.cells_missing_covariates:
        text = f"Left out the outcome of {count(number, 'cell')} with a missing covariate."
        notes.append((text, DroppedDataWarning))
    if number := dropped.treated_cells_missing:
        lack = "outcome or covariate" if dropped.cells_missing_covariates else "outcome"
        text = f"Left out of the averages {count(number, 'treated cell')} with a missing {lack}."
        notes.append((text, DroppedDataWarning))
    if number := dropped.filled_cells:
        # No data is lost here, so it is on record without a warning.
        notes.append((f"Filled {count(number, 'missing untreated cell')} from the model.", None))
    return notes


def _nothing_to_estimate(
    grid: Grid,
    start: np.ndarray,
    always: np.ndarray,
    kept_periods: np.ndarray,
    observed_treated: np.ndarray,
) -> PanelError:
    span = f"{show(grid.periods[0])} to {show(grid.periods[-1])}"
    treated = start < len(grid.periods)
    if not treated.any():
        return PanelError(
            f"No unit is treated in any period ({span}). Check the treatment or adoption column."
        )
    if always[treated].all():
        return PanelError(
            f"Every treated unit ({show_some(grid.units[treated])}) is always treated, with no "
            f"untreated period to learn from (the periods run from {span}). Treatment must be 0 "
            "before adoption, not a mark of the treated group; an adoption column must count time "
            "as the time column does; and anticipation= must leave a period before it."
        )
    if observed_treated.any() or not kept_periods.any():
        lost = observed_treated > 0 if observed_treated.any() else ~kept_periods
        return PanelError(
            f"No effect can be estimated: there are fewer than {_FEWEST_CONTROLS} observed "
            f"untreated units in every period with a treated one ({show_some(grid.periods[lost])})"
            ". Add controls that are never treated or adopt later, and check the time column."
        )
    return PanelError(
        f"No treated unit ({show_some(grid.units[treated & ~always])}) is observed both before "
        "and after it adopts. Check the outcome and the covariates for missing values."
    )


def _check_connected(grid: Grid, untreated: np.ndarray, columns: np.ndarray) -> None:
    """Refuse periods that share no unit with the rest: their levels cannot be compared."""
    reached = untreated[np.count_nonzero(untreated, axis=1).argmax()].copy()
    frontier, seen = reached, np.zeros(len(untreated), dtype=bool)
    while not reached.all():
        linked = untreated[:, frontier].any(axis=1) & ~seen
        frontier = untreated[linked].any(axis=0) & ~reached
        if not frontier.any():
            raise PanelError(
                "The panel falls into parts: no unit is observed untreated both in periods "
                f"{show_some(grid.periods[columns[reached]])} and in periods "
                f"{show_some(grid.periods[columns[~reached]])}. Fit each part on its own, or "
                "check whether the units change their names."
            )
        seen |= linked
        reached = reached | frontier
