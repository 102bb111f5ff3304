"""The automatic rank of a complete panel with at most 12 adoption dates, and its optimism."""

from dataclasses import replace

import numpy as np

from .forecasts import forecast, one_minus


def losses(panel):
    """N: each control's squared error when left out, averaged as the treated cells are."""
    loss = np.zeros(panel.N)
    for date in panel.dates:
        made = [forecast(panel, date, t) for t in range(date, panel.T)]
        share = np.sum(panel.adoption == date) / panel.treated.sum()
        n_periods = np.maximum(sum(f.controls for f in made), 1)
        mean_leverage = sum(f.leverage for f in made) / n_periods
        squares = sum(f.errors**2 / f.n_controls for f in made)
        loss += share * squares / one_minus(mean_leverage) ** 2
    return loss


def smallest_near_best(table):
    """The first column whose total is within one standard error, plus 1%, of the best."""
    best = table[:, np.argmin(table.sum(axis=0))]
    excess = table - best[:, None]
    error = np.sqrt(len(table)) * excess.std(axis=0, ddof=1)
    return np.argmax(excess.sum(axis=0) <= error + 0.01 * best.sum())


def choose(panel, candidates):
    """The rank, each candidate's score, and the optimism, by nested cross-validation."""
    table = np.column_stack(
        [losses(replace(panel, rank=rank, rank_was_chosen=True)) for rank in candidates]
    )
    table = table[panel.adoption > panel.dates[0]]
    chosen = smallest_near_best(table)
    honest = sum(row[smallest_near_best(np.delete(table, j, 0))] for j, row in enumerate(table))
    return candidates[chosen], table.sum(axis=0), max(1.0, honest / table[:, chosen].sum())
