"""How estimators do on a user's own panel, under made-up adoption whose true effect is 0."""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.never_treated import FEWEST_CLUSTERS
from .._data.backend import Host
from .._data.progress import progress_bar
from .._data.scalars import takes_device_scalars
from .._errors import DroppedDataWarning, PanelError, held_warnings, warn
from .._options import check_alpha, check_choice
from .history import History, as_list, check_count, labelled, read_history, table_options, try_each
from .lottery import MODES, Mode, adoptions, first_shown

ESTIMATORS: dict[str, dict[str, Any]] = {
    "did": {"rank": 0},
    "factor": {},
    "blend": {"method": "blend"},
    "blend_no_fixed_effects": {"method": "blend", "fixed_effects": False},
}
DEFAULT_ESTIMATORS = ("factor", "blend", "blend_no_fixed_effects")
_FEWEST_PERIODS = 4  # with a quarter hidden, two still come before the first date
_MEANS = ("att_coverage", "cell_coverage", "bias", "rmse", "width", "flagged", "unflagged_misses")


@takes_device_scalars
def backtest(
    data: Any,
    outcome: Hashable,
    unit: Hashable,
    time: Hashable,
    *,
    treatment: Hashable = None,
    adoption: Any = None,
    never: Any = None,
    estimators: Iterable[str] | str = DEFAULT_ESTIMATORS,
    modes: Iterable[str] | str = MODES,
    draws: int = 100,
    alpha: float = 0.05,
    cluster: Any = None,
    weights: Any = None,
    absent: str = "missing",
    time_format: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Measure error and coverage on your own panel, with made-up adoption dates.

    In each draw a quarter of the untreated units adopt, after 70, 80 or 90% of the periods. Nothing
    happened to them, so an estimate is its own error. All estimators meet the same draws.

    Parameters
    ----------
    data, outcome, unit, time
        As in `estimate`. Missing cells are filled from the model in each fit.
    treatment, adoption, never : optional
        As in `estimate`. If given, only the never-treated units are used.
    estimators : list of {"factor", "blend", "blend_no_fixed_effects", "did"}
        "factor" is the default fit of `estimate`.
    modes : list of {"even", "level", "trend", "dip", "hidden"}
        How adopters are drawn: evenly, or with chances that go as their squared rank by a score.
        Over the first 70% of periods, that is the mean, the second half's mean less the first's,
        or the mean less the last value. For "hidden" it is the mean of the first quarter of all
        periods, which no estimator then sees.
    draws : int
        For each mode. With 100, a coverage near 95% has a standard error of 2 points.
    alpha : float
        One minus the level of the intervals.
    cluster, weights, absent, time_format
        As in `estimate`. Clusters adopt whole, and every untreated unit needs a weight.
    seed : int
        Seeds the draws.
    progress : bool
        Whether long work shows a progress bar in a terminal or notebook.

    Returns
    -------
    DataFrame
        A row for each ``mode`` and ``estimator``. ``att_coverage`` and ``cell_coverage`` are the
        shares of intervals that hold 0. ``bias``, ``rmse`` and the mean interval ``width`` are the
        ATT's. ``flagged`` is the share of draws in which the answer was said to depend on
        assumptions, and ``unflagged_misses`` the share in which the ATT's interval missed without
        that flag. ``draws`` counts those that could be fitted.

    Raises
    ------
    PanelError
        If the table cannot be used, or no draw can be fitted.

    Warns
    -----
    DroppedDataWarning
        If units, periods or draws were left out.
    """
    names, chosen = as_list(estimators), as_list(modes)
    for role, given, choices in (("estimators", names, ESTIMATORS), ("modes", chosen, MODES)):
        for value in given or [None]:
            check_choice(f"Each of the {role}", value, tuple(choices))
    check_count("draws", draws)
    check_count("seed", seed, 0)
    check_alpha(alpha)
    history, _ = read_history(locals())
    return run_backtest(history, names, chosen, draws, alpha, seed, progress)


def run_backtest(
    history: History,
    estimators: Sequence[str] = DEFAULT_ESTIMATORS,
    modes: Sequence[Mode] = MODES,
    draws: int = 100,
    alpha: float = 0.05,
    seed: int = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """`backtest`, on a panel that has been read."""
    _check_size(history)
    rows, refusals = [], []
    with progress_bar("Backtest", len(modes) * draws, progress) as advance:
        for mode in modes:
            shown = history.during(first_shown(mode, len(history.periods)))
            scores = []
            for adoption in adoptions(history.outcome, mode, draws, seed, history.groups):
                found, refused = try_each(estimators, partial(_score, shown, adoption, alpha))
                scores.append(found)
                refusals += refused
                advance(1)
            rows += [{"mode": mode, "estimator": x, **_summarize(scores, x)} for x in estimators]
    if len(refusals) == len(rows) * draws:
        raise PanelError(f"No draw could be fitted. The first failed thus: {refusals[0]}")
    if refusals:
        warn(
            f"Left out {len(refusals):,} of {len(rows) * draws:,} fits, which were refused; the "
            f"column 'draws' counts the rest. The first failed thus: {refusals[0]}",
            DroppedDataWarning,
        )
    return labelled(rows, history)


def _check_size(history: History) -> None:
    if len(history.periods) < _FEWEST_PERIODS:
        raise PanelError(
            f"A backtest takes {_FEWEST_PERIODS} periods, and the table has "
            f"{len(history.periods)}. Add earlier periods."
        )
    n_groups = int(history.groups.max()) + 1
    if history.clusters is not None and n_groups - round(n_groups / 4) < FEWEST_CLUSTERS:
        raise PanelError(
            f"The untreated units form {n_groups} clusters. Once a quarter of them adopt, fewer "
            f"than {FEWEST_CLUSTERS} are left to measure their shocks. Use finer clusters."
        )


def _score(history: History, adoption: Host, alpha: float, estimator: str) -> list[float]:
    """Fit one draw, and return its value of each statistic in `_MEANS`."""
    with held_warnings():  # nobody could act on the warnings of a made-up treatment
        fit, weights = history.fit(adoption, table_options(**ESTIMATORS[estimator]))
        att, p_values = fit.att(weights=weights, alpha=alpha), fit.p_value()
        if not np.isfinite(att.std_error):
            raise PanelError("Too few controls are observed to measure the error.")
        flagged = fit.assumptions(weights).depends_on_assumptions
    covered, width = att.lower <= 0 <= att.upper, att.upper - att.lower
    cells = np.mean(p_values[~np.isnan(p_values)] > alpha)
    return [covered, cells, att.estimate, att.estimate**2, width, flagged, not (covered or flagged)]


def _summarize(draws: list[dict[str, list[float]]], estimator: str) -> dict[str, float]:
    scores = [draw[estimator] for draw in draws if estimator in draw]
    means = np.mean(scores, axis=0) if scores else np.full(len(_MEANS), np.nan)
    row = dict(zip(_MEANS, means.tolist(), strict=True))
    return row | {"rmse": row["rmse"] ** 0.5, "draws": len(scores)}
