"""One value for a cell that may have several rows, for ``aggregate=``."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelgpu._errors import PanelError, PanelWarning
from panelgpu._files.coded import Mapped, Parts, Spool, find
from panelgpu._tables.fields import Field, read_field
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count
from panelgpu._tables.layout import is_by_unit
from panelgpu._tables.scratch import blocks, by_rows

# With this many times the usual sampling variance, a 95% interval can cover as little as 83%.
_THINNER = 2.0


def combine_outcome(grid: Grid, outcome: Parts) -> tuple[Grid, np.ndarray]:
    """The sum, the mean or the count of each cell's outcomes that are not blank.

    Also returns the grid with each row's share in a cell's means. Weights that differ within a
    cell are taken for survey weights, and make its means weighted ones.
    """
    grid, layout = replace(grid, shares=Mapped(_is_known, outcome)), grid.layout
    note = (
        f"The outcome is the {layout.aggregate} of {layout.outcome!r} in each cell: "
        f"{count(len(grid.table), 'row')} in {count(np.count_nonzero(grid.present), 'cell')}."
    )
    if n_blank := find(Mapped(np.isnan, outcome))[1]:
        note += f" Skipped {count(n_blank, 'row')} in which it is blank."
    if layout.weights is not None and not is_by_unit(layout.weights):
        field = read_field(grid, "weights", layout.weights)
        if grid.spread(weights := field.as_numbers())[1] is not None:
            grid = replace(grid, shares=survey_shares(field, weights))
            note += f" Means are weighted by {field.name!r}, and a cell weighs the sum of its rows."
    grid.note(note)
    if layout.aggregate == "mean":
        return grid, _mean(grid, outcome)
    counts = grid.total(_is_known, outcome)
    if layout.aggregate == "count":
        return grid, by_rows(where_given, counts, grid.present)
    return grid, by_rows(where_given, grid.total(np.asarray, outcome), counts)


def check_counts(grid: Grid, start: np.ndarray) -> None:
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
    if found > _THINNER * expected:
        grid.note(
            "The means of treated cells rest on fewer rows than their units' earlier cells and the "
            f"controls suggest, with {found / expected:.1f} times the sampling variance. The "
            "intervals do not allow for that, and may be too narrow. Use longer periods.",
            PanelWarning,
        )


def survey_shares(field: Field, weights: Parts) -> Parts:
    """Take weights that differ within a cell for a survey's; 0 in the rows that do not count."""
    grid = field.grid
    if grid.layout.aggregate != "mean" or grid.shares is None:
        raise PanelError(
            f"{field.source} differs between the rows of a cell, which only aggregate='mean' "
            "allows. Give each cell one weight; for a weighted sum, multiply the outcome by the "
            "weights."
        )
    shares = Spool(np.where(share > 0, w, 0.0) for _, share, w in grid.each(grid.shares, weights))
    wrong = (~(share >= 0) for share in shares)
    field.refuse(wrong, "is missing or negative in a row", "Give each row a weight of 0 or more.")
    return shares


def cell_means(grid: Grid, parts: Parts) -> np.ndarray:
    """N x T: each cell's value or, where its rows differ, their mean by the outcome's shares."""
    values, differ = grid.spread(parts)
    return values if differ is None else by_rows(np.where, differ, _mean(grid, parts), values)


def _mean(grid: Grid, parts: Parts) -> np.ndarray:
    assert grid.shares is not None
    sums = grid.total(np.multiply, grid.shares, parts)
    sizes = grid.total(lambda share, values: share * _is_known(values), grid.shares, parts)
    return by_rows(lambda total, size: total / where_given(size, size), sums, sizes)


def _is_known(values: np.ndarray) -> np.ndarray:
    return ~np.isnan(values)


def where_given(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, values, np.nan)
