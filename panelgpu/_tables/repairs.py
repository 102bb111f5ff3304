"""Set aside the units and periods about which the untreated cells say nothing."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from panelgpu._errors import AlwaysTreatedWarning, DroppedDataWarning, PanelError
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, named, show_some
from panelgpu._tables.scratch import blocks, by_rows, crop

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
        Treated cells with an outcome that were lost with those periods.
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

    def __repr__(self) -> str:
        return "\n".join(self.notes) or "Nothing was left out or filled."


def repair(
    grid: Grid, start: np.ndarray, has_outcome: np.ndarray, usable: np.ndarray, lacking: list[str]
) -> tuple[np.ndarray, np.ndarray, Dropped]:
    """Return the rows and columns to keep and an account of the rest, with a warning for each.

    ``start`` is each unit's first affected period; ``usable`` marks the cells that have an
    outcome and all covariates, and ``lacking`` names the covariates that some outcome lacks.
    """
    periods = np.arange(usable.shape[1])
    untreated = by_rows(lambda cells, first: cells & (periods < first[:, None]), usable, start)
    # Dropping a unit with no cell in the kept periods takes nothing from those periods, so one
    # round is already stable.
    kept_periods = np.count_nonzero(untreated, axis=0) >= _FEWEST_CONTROLS
    kept_units = by_rows(lambda cells: (cells & kept_periods).any(axis=1), untreated)
    always = start <= by_rows(lambda x, y: (x | y).argmax(axis=1), grid.present, has_outcome)
    rows, columns = np.flatnonzero(kept_units), np.flatnonzero(kept_periods)

    def in_each_period(cells: np.ndarray, since: np.ndarray) -> np.ndarray:
        """Count the kept units' marked cells, from each unit's period in ``since`` on."""
        since = np.where(kept_units, since, len(periods))
        counts = ((x & (periods >= y[:, None])).sum(axis=0) for x, y in blocks(cells, since))
        return sum(counts, np.zeros_like(periods))

    observed_treated = in_each_period(usable, start)
    n_effects = int(observed_treated[columns].sum())
    if n_effects == 0:
        raise _nothing_to_estimate(grid, start, always, kept_periods, observed_treated)
    n_treated = int((len(columns) - np.searchsorted(columns, start[rows])).sum())
    untreated = crop(untreated, rows, columns)
    _check_connected(grid, untreated, columns)

    with_outcome, n_unused = observed_treated, 0
    if lacking:
        with_outcome = in_each_period(has_outcome, start)
        unused = by_rows(np.greater, has_outcome, usable)
        n_unused = int(in_each_period(unused, np.zeros_like(start)).sum())
    dropped = Dropped(
        always_treated=grid.units[always].tolist(),
        units=grid.units[~kept_units & ~always].tolist(),
        periods=grid.periods[~kept_periods].tolist(),
        treated_cells_in_periods=int(with_outcome[~kept_periods].sum()),
        treated_cells_missing=n_treated - n_effects,
        cells_missing_covariates=n_unused,
        filled_cells=untreated.size - n_treated - int(np.count_nonzero(untreated)),
        notes=(),
    )
    n_earlier = len(grid.notes)
    _report(grid, dropped, bool((start < len(periods)).all()), show_some(lacking))
    return rows, columns, replace(dropped, notes=tuple(grid.notes[n_earlier:]))


def _report(grid: Grid, dropped: Dropped, no_never: bool, lacking: str) -> None:
    left_out = partial(grid.note, category=DroppedDataWarning)
    if units := dropped.always_treated:
        state = "treated or anticipating it" if grid.layout.anticipation else "treated"
        grid.note(
            f"Set aside {named(units, 'always-treated unit')}: {state} from the first row on, "
            "with no untreated period to learn from.",
            AlwaysTreatedWarning,
        )
    if units := dropped.units:
        left_out(
            f"Left out {count(len(units), 'unit')} with no observed untreated period to learn "
            f"from ({show_some(units)})."
        )
    if periods := dropped.periods:
        text = (
            f"Left out {count(len(periods), 'period')} with fewer than {_FEWEST_CONTROLS} observed "
            f"untreated units ({show_some(periods)}), holding "
            f"{count(dropped.treated_cells_in_periods, 'treated cell')}."
        )
        if lacking:
            text += f" A cell counts as observed only with its covariates, and {lacking} has gaps."
        if no_never:
            text += " There is no never-treated unit, so the last to adopt serve as controls."
        left_out(text)
    if n := dropped.cells_missing_covariates:
        left_out(
            f"Left out the outcome of {count(n, 'cell')} with a missing covariate ({lacking})."
        )
    if n := dropped.treated_cells_missing:
        lack = "outcome or covariate" if dropped.cells_missing_covariates else "outcome"
        left_out(f"Left out of the averages {count(n, 'treated cell')} with a missing {lack}.")
    if n := dropped.filled_cells:
        # No data is lost here, so it is on record without a warning.
        grid.note(f"Filled {count(n, 'missing untreated cell')} from the model.")


def _nothing_to_estimate(
    grid: Grid,
    start: np.ndarray,
    always: np.ndarray,
    kept_periods: np.ndarray,
    observed_treated: np.ndarray,
) -> PanelError:
    span, treated = grid.timeline.span, start < len(grid.periods)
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
        linked = np.any(untreated, axis=1, where=frontier) & ~seen
        frontier = np.any(untreated, axis=0, where=linked[:, None]) & ~reached
        if not frontier.any():
            raise PanelError(
                "The panel falls into parts: no unit is observed untreated both in periods "
                f"{show_some(grid.periods[columns[reached]])} and in periods "
                f"{show_some(grid.periods[columns[~reached]])}. Fit each part on its own, or "
                "check whether the units change their names."
            )
        seen |= linked
        reached = reached | frontier
