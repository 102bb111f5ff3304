"""One value for a cell that may have several rows, for ``aggregate=``."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.coded import Mapped, Parts, Spool, find
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count
from panelgpu._tables.layout import Layout
from panelgpu._tables.scratch import blocks, by_rows

# With this many times the usual sampling variance, a 95% interval can cover as little as 83%.
_THINNER = 2.0


def combine_outcome(
    grid: Grid, outcome: Parts, weights: Parts | None, layout: Layout
) -> tuple[Grid, np.ndarray]:
    """The sum, the mean or the count of each cell's outcomes that are not blank.

    Also returns the grid with each row's share in a cell's means, and an account. Weights that
    differ within a cell are taken for survey weights, and make its means weighted ones.
    """
    grid = replace(grid, shares=Mapped(_is_known, outcome))
    note = (
        f"The outcome is the {layout.aggregate} of {layout.outcome!r} in each cell: "
        f"{count(grid.n_rows, 'row')} in {count(np.count_nonzero(grid.present), 'cell')}."
    )
    if n_blank := find(Mapped(np.isnan, outcome))[1]:
        note += f" Skipped {count(n_blank, 'row')} in which it is blank."
    if weights is not None and grid.varies(weights):
        check_survey_weights(weights, grid, layout, f"The weights column {layout.weights!r}")
        shares = Spool(np.where(np.isnan(y), 0.0, w) for _, y, w in grid.each(outcome, weights))
        grid = replace(grid, shares=shares)
        note += f" Means are weighted by {layout.weights!r}, and a cell weighs the sum of its rows."
    grid = replace(grid, notes=(note,))
    if layout.aggregate == "mean":
        return grid, _mean(grid, outcome)
    counts = grid.total(_is_known, outcome)
    if layout.aggregate == "count":
        return grid, by_rows(_where_given, counts, grid.present)
    return grid, by_rows(_where_given, grid.total(np.asarray, outcome), counts)


def check_counts(grid: Grid, start: np.ndarray) -> list[str]:
    """Warn if the means of treated cells rest on fewer rows than the intervals allow for.

    A mean's sampling variance is in proportion to v = 1 / n. Standard errors learn a level of
    noise for each unit and for each period, so they expect v to be a product of those two.
    """
    assert grid.shares is not None
    counts, periods = grid.total(lambda share: share > 0, grid.shares), np.arange(len(grid.periods))

    def cells() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for n, first in blocks(counts, start[:, None]):
            yield 1 / np.maximum(n, 1), (n > 0) & (periods < first), (n > 0) & (periods >= first)

    def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return top / np.where(bottom > 0, bottom, np.inf)

    # Fit the product to the untreated cells, by turns.
    of_period = np.ones(len(periods))
    for _ in range(3):
        sums = np.zeros((2, 2, len(periods)))
        for v, before, after in cells():
            of_unit = ratio((v * before).sum(axis=1), before @ of_period)
            for kind, marked in enumerate((before, after & (of_unit > 0)[:, None])):
                sums[kind] += (v * marked).sum(axis=0), of_unit @ marked
        of_period = ratio(*sums[0])
    found, expected = sums[1, 0] @ (of_period > 0), sums[1, 1] @ of_period
    if found <= _THINNER * expected:
        return []
    note = (
        "The means of treated cells rest on fewer rows than their units' earlier cells and the "
        f"controls suggest, with {found / expected:.1f} times the sampling "
        "variance. The intervals do not allow for that, and may be too narrow. Use longer periods."
    )
    warn(note, PanelWarning)
    return [note]


def check_survey_weights(weights: Parts, grid: Grid, layout: Layout, source: str) -> None:
    """Refuse weights that differ within a cell, unless they can be summed as a survey's."""
    if layout.aggregate != "mean":
        raise PanelError(
            f"{source} differs between the rows of a cell, which only aggregate='mean' allows. "
            "Give each cell one weight; for a weighted sum, multiply the outcome by the weights."
        )
    assert grid.shares is not None
    row, n_rows = find((share > 0) & ~(w >= 0) for _, share, w in grid.each(grid.shares, weights))
    if n_rows:
        raise PanelError(
            f"{source} is missing or negative in a row of {grid.name_row(row)} "
            f"({count(n_rows, 'such row')} in all). Give each row a weight of 0 or more."
        )


def cell_means(grid: Grid, parts: Parts) -> np.ndarray:
    """N x T: each cell's value or, where its rows differ, their mean by the outcome's shares."""
    values = grid.spread(parts, np.nan)
    if (differ := grid.differing(parts, values, np.nan)) is None:
        return values
    return by_rows(np.where, differ, _mean(grid, parts), values)


def _mean(grid: Grid, parts: Parts) -> np.ndarray:
    assert grid.shares is not None
    sums = grid.total(np.multiply, grid.shares, parts)
    sizes = grid.total(lambda share, values: share * _is_known(values), grid.shares, parts)
    return by_rows(lambda total, size: total / _where_given(size, size), sums, sizes)


def _is_known(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values)


def _where_given(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, values, np.nan)
