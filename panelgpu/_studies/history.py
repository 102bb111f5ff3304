"""The untreated part of a long table, and fits to it under a made-up treatment."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._arrays import apply_weight_trend, fit_panel
from .._data.backend import Host
from .._errors import DroppedDataWarning, Labels, PanelError, warn
from .._fit import Fit
from .._options import Options, is_integer
from .._tables.adoption import NOBODY, Adoption
from .._tables.design import read_design
from .._tables.grid import Grid
from .._tables.groups import read_clusters
from .._tables.labels import Shown, count, show_some
from .._tables.layout import Layout
from .._tables.panel import Panel
from .._tables.repairs import Dropped
from .._tables.scratch import crop
from .._tables.units import match_units

_FEWEST_UNITS = 3  # one to treat, one to forecast from, and one to say how wrong that is


@dataclass(frozen=True)
class History:
    """N x T untreated outcomes, with NaN in holes."""

    outcome: Host
    units: pd.Index
    periods: pd.Index
    weights: Host | None = None  # N, or N x T
    clusters: Host | None = None  # each unit's, counted from 0

    @property
    def groups(self) -> Host:
        """Each unit's level of assignment: its cluster, or else its own number."""
        return np.arange(len(self.units)) if self.clusters is None else self.clusters

    def take(self, rows: Host | slice, columns: Host | slice) -> "History":
        weights = None if self.weights is None else self.weights[rows]
        return History(
            self.outcome[rows][:, columns],
            self.units[rows],
            self.periods[columns],
            weights[:, columns] if weights is not None and weights.ndim == 2 else weights,
            None if self.clusters is None else self.clusters[rows],
        )

    def during(self, start: int, stop: int | None = None) -> "History":
        return self.take(slice(None), slice(start, stop))

    def usable(self, adoption: Host) -> tuple[Host, Host]:
        """The rows and columns that `estimate` would keep under this adoption."""
        untreated = ~np.isnan(self.outcome) & (np.arange(len(self.periods)) < adoption[:, None])
        columns = np.flatnonzero(np.count_nonzero(untreated, axis=0) >= 2)
        return np.flatnonzero(untreated[:, columns].any(axis=1)), columns

    def fit(
        self, adoption: Host, options: Options, weight_trend: bool | Literal["auto"] = "auto"
    ) -> tuple[Fit, Host | None]:
        """Fit as `estimate` would. Also return the weights of the kept rows and columns."""
        rows, columns = self.usable(adoption)
        kept, adoption = self.take(rows, columns), np.searchsorted(columns, adoption[rows])
        if not (adoption < len(columns)).any():
            raise PanelError("No treated unit is observed both before and after it adopts.")
        labels = Labels(Shown(kept.units), Shown(kept.periods))
        fit = fit_panel(
            kept.outcome, adoption, options, cluster=kept.clusters, labels=labels, search=None
        )
        return apply_weight_trend(fit, kept.weights, weight_trend), kept.weights


def table_options(**choices: Any) -> Options:
    """The defaults of `estimate`, but for these choices."""
    defaults = Options("auto", fixed_effects=True, se="placebo", missing="fill", cap_rank=True)
    return replace(defaults, **choices)


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not is_integer(value) or value < least:
        raise PanelError(f"{name} must be a whole number from {least} up, not {value!r}.")


def as_list(values: Any) -> list[Any]:
    """Take one value or several, each once."""
    many = pd.api.types.is_list_like(values)
    try:
        return list(dict.fromkeys(values if many else [values]))
    except TypeError:
        raise PanelError(f"Expected one value or a flat list of them, not {values!r}.") from None


def try_each(keys: Iterable[Any], attempt: Callable[[Any], Any]) -> tuple[dict, list[str]]:
    """The result for each key that has one, and why the others were refused."""
    found, refusals = {}, []
    for key in keys:
        try:
            found[key] = attempt(key)
        except PanelError as error:
            refusals.append(str(error))
    return found, refusals


def read_history(arguments: Mapping[str, Any]) -> tuple[History, Host]:
    """Read a table's never-treated units as `estimate` does. Without a design, that is all units.

    ``arguments`` are those of a study. Also returns the rows that may be treated, which alone need
    a weight: those that its ``treated`` or ``eligible`` names, or else all.
    """
    reading = {**arguments, "reversals": "absorb"}
    if reading["treatment"] is None and reading["adoption"] is None:
        if reading["never"] is not None:
            raise PanelError(
                "never= describes an adoption column. Give adoption=, or leave it out."
            )
        reading["adoption"] = NOBODY
    grid, values, known, adopted = read_design(reading["data"], layout := Layout.among(reading))

    never = adopted.position >= len(grid.periods)
    whole = History(values, grid.units, grid.periods)
    rows, columns = whole.usable(np.where(never, len(grid.periods), 0))
    if len(rows) < _FEWEST_UNITS:
        raise PanelError(
            f"The table has {count(len(rows), 'never-treated unit')} with outcomes to compare, and "
            f"this takes {_FEWEST_UNITS}. Add units, or pass only the periods before treatment."
        )
    for lost, noun, cause in (
        (grid.units[np.setdiff1d(np.flatnonzero(never), rows)], "unit", "no outcome to compare"),
        (grid.periods.delete(columns), "period", "fewer than 2 observed untreated units"),
    ):
        if len(lost):
            message = f"Left out {count(len(lost), noun)} with {cause} ({show_some(lost)})."
            warn(message, DroppedDataWarning)
    role = "eligible" if reading.get("treated") is None else "treated"
    treatable = rows if reading.get(role) is None else _find(grid, rows, reading[role], role)
    # Weights are checked for treated cells, so these units are taken to be treated throughout.
    position = np.full(len(grid.units), len(grid.periods))
    position[treatable] = 0
    values, dropped = crop(values, rows, columns), Dropped([], [], [], 0, 0, 0, 0, ())
    panel = Panel(grid, known, Adoption(position), rows, columns, values, dropped)
    weights, clusters = panel.read_weights(layout.weights), read_clusters(grid, rows)
    history = History(values, panel.units, panel.periods, weights, clusters)
    return history, np.searchsorted(rows, treatable)


def _find(grid: Grid, rows: Host, names: Any, role: str) -> Host:
    """The grid's rows for the units that the argument ``role`` names, all among ``rows``."""
    if not (names := as_list(names)):
        raise PanelError(f"{role}= is empty. Name at least one unit.")
    wanted = np.unique(match_units(dict.fromkeys(names, 1), role, grid)[1])
    if len(lost := grid.units[np.setdiff1d(wanted, rows)]):
        raise PanelError(
            f"{role}= names {show_some(lost)}, with no untreated history: treated already, or "
            "without an outcome. Name other units, or pass only the periods before treatment."
        )
    return wanted


def labelled(rows: list[dict[str, Any]], history: History) -> pd.DataFrame:
    """A study's table, with the size of the panel behind it in ``attrs``."""
    frame, (n_units, n_periods) = pd.DataFrame(rows), history.outcome.shape
    holes = int(np.isnan(history.outcome).sum())
    frame.attrs.update(n_units=n_units, n_periods=n_periods, missing_cells=holes)
    return frame
