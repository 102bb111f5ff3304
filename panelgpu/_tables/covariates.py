"""Covariates as numbers: a numeric column as it is, and a category as 0/1 indicators."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Mapped
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.aggregate import cell_means
from panelgpu._tables.fields import Field, read_field
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, named, show, show_some, token
from panelgpu._tables.scratch import any_cell, blocks, by_rows

# Each category costs a whole grid and a slope. More than this is an id, or a misread number.
_MOST_CATEGORIES = 200
# Text with more numbers than this is a measurement with a flaw, not a scale such as 1, 2, "3+".
_MOST_NUMERALS = 12
_NUMERAL = re.compile(r"[^\w\s]?\s*[-+]?\d[\d\s.,/:'%-]*[^\w\s]?")
_NO_VALUE = {"na", "n/a", "#n/a", "<na>", "null", ".", "..", "...", "-", ":", "?"}


@dataclass(frozen=True)
class Covariate:
    """One column's values, NaN where blank. Those of a category are keys of ``categories``."""

    name: Hashable
    source: str  # what a message calls it
    values: Any  # one a row of the table, a cell or a unit
    categories: dict[int, Any] | None = None

    def found_in(self, cells: np.ndarray) -> dict[int, Any]:
        """The categories that occur in some marked cells, none of which is blank."""
        found = {k for x, marked in blocks(self.values, cells) for k in pd.unique(x[marked])}
        return {k: label for k, label in (self.categories or {}).items() if k in found}

    def check_count(self, values: list[Any], place: str) -> None:
        if len(values) == 1:
            kind = "text" if isinstance(values[0], str) else "value"
            raise PanelError(
                f"{self.source} holds the {kind} {show(values[0])!r} in every {place} of the fit, "
                "so it explains nothing. Leave it out."
            )
        if len(values) > _MOST_CATEGORIES:
            raise PanelError(
                f"{self.source} has {named(values, 'distinct value')}, and a category may have "
                f"{_MOST_CATEGORIES}. Merge some, or convert the column to numbers if it is a "
                "measurement."
            )

    def indicators(self, apply: Callable[..., Any]) -> Iterator["Covariate"]:
        """One for each category but the first, the base. ``apply`` maps a function over values."""
        found = list(categories := self.categories or {})
        for k in found[1:]:
            values = apply(partial(_indicator, category=k, found=found), self.values)
            yield Covariate(f"{self.name}={show(categories[k])}", self.source, values)


def _indicator(values: np.ndarray, category: int, found: list[int]) -> np.ndarray:
    return np.where(np.isin(values, found), values == category, np.nan)


def _read(field: Field) -> Covariate:
    if not _is_category(field.values):
        numbers = field.as_numbers(", or make the column categorical")
        return Covariate(field.name, field.source, numbers)
    numbers, labels = field.as_levels()
    return Covariate(field.name, field.source, numbers, dict(enumerate(labels)))


def _is_category(column: pd.Series) -> bool:
    """Whether a column is declared as categories, or holds text that is not meant as numbers."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and column.dtype.kind in "biufcmM":
        return False
    labels = distinct(column)[1].tolist()
    tokens = {token(label) for label in labels} - {""}
    words = {x for x in tokens if isinstance(x, str)}
    if tokens <= {0.0, 1.0}:
        return False  # its own indicator, under its own name
    if declared:
        measured = not words and not all(float(x).is_integer() for x in tokens)
        return not (measured and len(tokens) > _MOST_NUMERALS)
    if all(isinstance(x, str) and (x.strip() or "0").isdecimal() for x in labels):
        # "1", "2", "3" may be codes. If they are amounts, indicators still cover a straight line.
        return len(tokens) <= _MOST_NUMERALS
    numerals = len(tokens - words) + sum(bool(_NUMERAL.fullmatch(word)) for word in words)
    return not words <= _NO_VALUE and numerals <= _MOST_NUMERALS


def spread_covariate(grid: Grid, name: Hashable) -> list[Covariate]:
    """Lay a column out as N x T; as a share for each category if a cell's rows have several."""
    field = read_field(grid, "covariate", name)
    made = [read := _read(field)]
    field.refuse_if_blank(read.values)
    if read.categories and grid.shares is not None and grid.spread(read.values)[1] is not None:
        read.check_count(list(read.categories.values()), "row")
        grid.check_memory(len(read.categories))
        made = list(read.indicators(Mapped))
    return [replace(x, values=extend_to_absent(cell_means(grid, x.values), field)) for x in made]


def expand_covariates(
    covariates: list[Covariate], usable: np.ndarray, treated: np.ndarray, grid: Grid
) -> list[Covariate]:
    """Give each category that the fit meets an indicator. The arrays cover the fitted cells."""
    kept = []
    for covariate in covariates:
        if covariate.categories:
            found = covariate.found_in(usable)
            covariate.check_count(list(found.values()), "row")
            learnt = covariate.found_in(by_rows(np.greater, usable, treated))
            if unlearnt := [label for k, label in found.items() if k not in learnt]:
                raise PanelError(
                    f"{covariate.source} is {show_some(unlearnt)} only in treated cells, where "
                    "that cannot be told from the treatment. Merge such a category with another, "
                    "or leave the covariate out."
                )
            covariate = replace(covariate, categories=found)
        kept.append(covariate)
    grid.check_memory(1 + sum(len(x.categories) - 1 if x.categories else 1 for x in kept))
    return [x for covariate in kept for x in _expand(covariate, grid)]


def read_unit_covariate(grid: Grid, name: Hashable, rows: np.ndarray) -> list[Covariate]:
    """Read a column that is constant within units, with one value for each of the grid's rows."""
    field = read_field(grid, "unit covariate", name, labelled=True)
    trait = _read(field)
    remedy = "Give each unit one value, such as its first, or pass the column in covariates=."
    trait = replace(trait, values=field.per_unit(trait.values, remedy, rows))
    if trait.categories:
        trait = replace(trait, categories=trait.found_in(np.ones(len(rows), bool)))
    ends = {trait.values.min(), trait.values.max()}
    trait.check_count(list(trait.categories.values() if trait.categories else ends), "unit")
    return _expand(trait, grid)


def _expand(covariate: Covariate, grid: Grid) -> list[Covariate]:
    if not covariate.categories:
        return [covariate]
    base, *others = covariate.categories.values()
    grid.note(
        f"Expanded {covariate.name!r} into {count(len(others), 'indicator')}, with "
        f"{covariate.name}={show(base)} as the base."
    )
    return list(covariate.indicators(by_rows))


def refuse_unit_traits(covariates: list[Covariate], usable: np.ndarray) -> None:
    """Refuse a covariate that differs only between units, as unit effects leave nothing of it."""
    first = usable.argmax(axis=1, keepdims=True)
    for covariate in covariates:
        of_unit = np.take_along_axis(covariate.values, first, axis=1)
        varies = any_cell(lambda cells, x, y: cells & (x != y), usable, covariate.values, of_unit)
        if np.ptp(of_unit) > 0 and not varies:
            raise PanelError(
                f"{covariate.source} is constant within each unit, so it is absorbed by the fixed "
                "effects. Pass it in unit_covariates=, which lets units with different traits "
                "follow different paths, or leave it out."
            )
