"""Plan a test: the smallest effect that some units and a duration would detect."""

from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._data.backend import Host
from .._data.progress import progress_bar
from .._data.scalars import takes_device_scalars
from .._errors import (
    DroppedDataWarning,
    ExtrapolationWarning,
    PanelError,
    PanelWarning,
    held_warnings,
    warn,
)
from .._options import Method, Rank, check_alpha, check_weight_trend
from .._tables.labels import count, show_some
from .history import History, as_list, check_count, labelled, read_history, table_options
from .ranking import candidate_sets, rough_mde, set_levels, unit_weights
from .rehearsal import Analysis, rehearse, window_starts

_FEWEST_PRE_PERIODS = 2
_WINDOWS = 5  # the most for given units; each takes a fit
_RANKING_WINDOWS = 3  # the most to rank sets on, and to check each of the best on


@takes_device_scalars
def power(
    data: Any,
    outcome: Hashable,
    unit: Hashable,
    time: Hashable,
    *,
    periods: int | Iterable[int],
    treated: Any = None,
    n_treated: int | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    eligible: Any = None,
    candidates: int = 1000,
    top: int = 5,
    relative: bool = False,
    treatment: Hashable = None,
    adoption: Any = None,
    never: Any = None,
    method: Method = "factor",
    rank: Rank = "auto",
    fixed_effects: bool = True,
    cluster: Any = None,
    weights: Any = None,
    weight_trend: bool | Literal["auto"] = "auto",
    absent: str = "missing",
    time_format: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Find the smallest effect that a test would detect, from untreated history.

    The analysis that `estimate` will run is tried on several recent windows, in which nothing
    happened. The minimum detectable effect (mde) follows from its standard errors there, and from
    how wrong its forecasts for these units were. The test is taken to start when the table ends.

    Parameters
    ----------
    data, outcome, unit, time
        As in `estimate`.
    periods : int or list of int
        How many periods the test may last.
    treated : unit or list of units, optional
        The units to treat. Give either this or ``n_treated``.
    n_treated : int, optional
        Search for sets of this many units, or with ``cluster`` of this many whole clusters. They
        are ranked on earlier periods, for the longest duration, and the best are then measured on
        later periods, which had no part in choosing them.
    power : float
        The chance that the ATT's interval excludes 0 when the effect is the mde.
    alpha : float
        The level of that two-sided test.
    eligible : list of units, optional
        The only units that a set may hold. The others still serve as controls.
    candidates : int
        The most sets to rank. If there are more, this many are drawn.
    top : int
        How many of the best sets to measure and return.
    relative : bool
        Rank by ``relative_mde``. The mde itself favours small units.
    treatment, adoption, never : optional
        As in `estimate`. If given, only the never-treated units are used.
    method, rank, fixed_effects, cluster, weights, weight_trend, absent, time_format
        As you will pass them to `estimate`.
    seed : int
        Seeds the draw of candidates.
    progress : bool
        Whether long work shows a progress bar in a terminal or notebook.

    Returns
    -------
    DataFrame
        A row for each set of ``treated`` units and number of ``periods``. ``mde`` is an effect on
        a unit in a period, as the ATT is. ``relative_mde`` is its share of the ``baseline``, the
        units' mean outcome in the last such periods, and NaN unless that is clearly away from 0.
        ``std_error`` and ``held_out_error`` are the root mean squares of the ATT's standard error
        and of its real error, over this many ``windows``. With ``n_treated``, the best set comes
        first, and ``ranking_mde`` is the figure that chose it, which luck may have lowered.

    Raises
    ------
    PanelError
        If the table cannot be used, or the history is too short.

    Warns
    -----
    PanelWarning
        If the history is short for the test, or the units lie outside the controls' range.

    See Also
    --------
    plot_power
    """
    if (treated is None) == (n_treated is None):
        raise PanelError(
            "Give exactly one of treated= (the units to treat) and n_treated= (how many to choose)."
        )
    if treated is not None and (eligible is not None or relative):
        raise PanelError("eligible= and relative= guide the search of n_treated=. Leave them out.")
    lengths = as_list(periods)
    for length in lengths or [None]:
        check_count("Each duration in periods=", length)
    check_alpha(alpha)
    if not isinstance(power, Real) or not alpha < float(power) < 1:
        raise PanelError(f"power must lie between alpha and 1 (0.8 is usual), not {power!r}.")
    for name, value in (("n_treated", n_treated), ("candidates", candidates), ("top", top)):
        check_count(name, 1 if name == "n_treated" and value is None else value)
    check_weight_trend(weight_trend, weights is not None)
    options = table_options(method=method, rank=rank, fixed_effects=fixed_effects, seed=seed)
    analysis = Analysis(options, weight_trend, alpha, float(power))
    history, rows = read_history(locals())
    if n_treated is None:
        _check_controls(len(history.units) - len(rows))
        _check_history(history, max(lengths), max(lengths) + _FEWEST_PRE_PERIODS)
        earliest = max(len(history.periods) // 2, _FEWEST_PRE_PERIODS)
        table = _measure(history, [rows], lengths, earliest, _WINDOWS, analysis, progress)
    else:
        sets = candidate_sets(_open_groups(history, rows, n_treated), n_treated, candidates, seed)
        table = _search(history, sets, lengths, analysis, top, relative, progress)
    table.attrs.update(power=analysis.power, alpha=float(alpha), outcome=outcome)
    return table


def _search(
    history: History,
    sets: Host,
    lengths: list[int],
    analysis: Analysis,
    top: int,
    relative: bool,
    progress: bool,
) -> pd.DataFrame:
    """`power` for the best of these sets of groups."""
    n_periods, longest = len(history.periods), max(lengths)
    _check_history(history, longest, longest + _FEWEST_PRE_PERIODS + 1)
    cut = min(n_periods - longest, n_periods - n_periods // 3)
    past, length = history.during(0, cut), min(longest, cut // 2)
    starts = window_starts(cut, length, max(cut // 2, _FEWEST_PRE_PERIODS), _RANKING_WINDOWS)
    with held_warnings():
        scores = rough = rough_mde(past, sets, length, starts, analysis)
    if relative:
        levels = np.abs(set_levels(past.during(cut - length), sets))
        scores = rough / np.where(levels > rough, levels, np.nan)
    if not (n_ranked := int(np.isfinite(scores).sum())):
        lack = "a mean outcome clearly away from 0" if np.isfinite(rough).any() else "outcomes"
        raise PanelError(
            f"No set has {lack} in the periods that rank them, the first {cut:,}. Add earlier "
            "periods, name the units with treated=, or rank by the mde itself."
        )
    if n_ranked < len(sets):
        warn(
            f"Left out {len(sets) - n_ranked:,} of {count(len(sets), 'set')} with no outcome"
            f"{' clearly away from 0' * relative} in the windows that rank them.",
            DroppedDataWarning,
        )
    best = np.argsort(scores, kind="stable")[: min(top, n_ranked)]
    chosen = [np.flatnonzero(np.isin(history.groups, groups)) for groups in sets[best]]
    table = _measure(history, chosen, lengths, cut, _RANKING_WINDOWS, analysis, progress)
    table.insert(0, "rank", np.repeat(np.arange(1, len(best) + 1), len(lengths)))
    table["ranking_mde"] = np.repeat(rough[best], len(lengths))
    table.attrs["candidates"] = n_ranked
    return table


def _measure(
    history: History,
    sets: list[Host],
    lengths: list[int],
    earliest: int,
    most: int,
    analysis: Analysis,
    progress: bool,
) -> pd.DataFrame:
    """A row for each set of rows and each length, from windows no earlier than ``earliest``."""
    found, refusals, outside = [], [], {}
    with progress_bar("Trying designs", len(sets) * len(lengths), progress) as advance:
        for number, rows in enumerate(sets):
            for length in lengths:
                starts = window_starts(len(history.periods), length, earliest, most)
                with held_warnings() as caught:
                    figures, refused = rehearse(history, rows, length, starts, analysis)
                names = tuple(history.units[rows].tolist())
                found.append({"treated": names, "periods": int(length), **figures})
                refusals += refused
                messages = [str(x) for x in caught if isinstance(x, ExtrapolationWarning)]
                if len(messages) == len(starts):
                    outside[number] = messages[0]
                advance(1)
    for message in dict.fromkeys(outside.values()):
        warn(message, ExtrapolationWarning)
    if refusals:
        warn(
            f"Left out {count(len(refusals), 'window')} of history; the column 'windows' counts "
            f"the rest. The first failed thus: {refusals[0]}",
            DroppedDataWarning,
        )
    return labelled(found, history)


def _open_groups(history: History, allowed: Host, size: int) -> Host:
    """The groups that may be treated: wholly eligible, with some weight and recent outcomes."""
    groups, barred = history.groups, ~np.isin(np.arange(len(history.units)), allowed)
    weighed = np.bincount(groups, unit_weights(history)) > 0
    is_open = weighed & (np.bincount(groups, barred) == 0)
    recent = history.during(2 * len(history.periods) // 3).outcome
    current = np.bincount(groups, ~np.isnan(recent).all(axis=1)) > 0
    if len(gone := history.units[(is_open & ~current)[groups]]):
        warn(
            f"Left out of the sets {count(len(gone), 'unit')} with no outcome in the last third of "
            f"the periods ({show_some(gone)}).",
            DroppedDataWarning,
        )
    found = np.flatnonzero(is_open & current)
    if len(found) < size:
        noun = "unit" if history.clusters is None else "whole cluster"
        raise PanelError(
            f"n_treated={size} is more than the {count(len(found), noun)} that may be treated. "
            "Ask for fewer, or make more units eligible."
        )
    _check_controls(len(weighed) - size)
    return found


def _check_controls(n_controls: int) -> None:
    if n_controls < 2:
        raise PanelError(
            f"That leaves {count(n_controls, 'control')}, and a test takes at least 2. Treat fewer."
        )


def _check_history(history: History, length: int, fewest: int) -> None:
    n_periods = len(history.periods)
    if n_periods < fewest:
        raise PanelError(
            f"A test of {count(length, 'period')} cannot be tried on a history of {n_periods:,}: "
            f"that takes {fewest:,}, and better {max(3 * length, fewest):,}. Add earlier periods, "
            "or ask for a shorter test."
        )
    if n_periods < 2 * length:
        warn(
            f"A test of {length:,} periods is tried with only {n_periods - length:,} before it, "
            f"where the real one will have {n_periods:,}, so its mde is rough and likely too "
            "large. Add earlier periods.",
            PanelWarning,
        )
