"""Covariates as numbers: a numeric column as it is, and a category as 0/1 indicators."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.coded import Column, Mapped, Parts
from panelgpu._tables.absent import extend_to_absent
from panelgpu._tables.aggregate import cell_means
from panelgpu._tables.columns import numbers
from panelgpu._tables.grid import Grid
from panelgpu._tables.labels import count, distinct, levels, show, show_some, token
from panelgpu._tables.scratch import blocks, by_rows
from panelgpu._tables.units import Entries

# Each category costs a whole grid and a slope. More than this is an id, or a misread number.
_MOST_CATEGORIES = 200
# Text with more numbers than this is a measurement with a flaw, not a scale such as 1, 2, "3+".
_MOST_NUMERALS = 12
_NUMERAL = re.compile(r"[^\w\s]?\s*[-+]?\d[\d\s.,/:'%-]*[^\w\s]?")
_NO_VALUE = {"na", "n/a", "#n/a", "<na>", "null", ".", "..", "...", "-", ":", "?"}


@dataclass(frozen=True)
class Covariate:
    """One column's values, NaN where blank. Those of a category are positions in ``categories``."""

    name: Hashable
    values: np.ndarray
    categories: pd.Index | None = None

    def found_in(self, cells: np.ndarray) -> np.ndarray:
        """The categories that occur in some marked cells, none of which is blank."""
        found = [pd.unique(values[marked]) for values, marked in blocks(self.values, cells)]
        return np.unique(np.concatenate(found)).astype(np.intp)


@dataclass(frozen=True)
class Regressors:
    """The columns that enter a regression, each with its name."""

    names: list[Hashable]
    values: list[np.ndarray]
    notes: list[str]


def read_covariate(
    column: Column, role: str, where: Callable[[int], str]
) -> tuple[Parts, pd.Index | None]:
    """Each row's value, and the categories if there are any. ``where`` names a row's cell."""
    if not _is_category(column.values):
        return numbers(column, role, where), None
    codes, categories = levels(column.values)
    return column.by_row(np.where(codes < 0, np.nan, codes)), categories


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


def spread_covariate(column: Column, grid: Grid, absent: str) -> list[Covariate]:
    """Lay a column out as N x T; as a share for each category if a cell's rows have several."""
    parts, categories = read_covariate(column, "covariate", grid.name_row)
    source = f"The covariate column {column.name!r}"
    if all(np.isnan(part).all() for part in parts):
        raise PanelError(f"{source} is missing in every row. Check the table.")

    def spread(parts: Parts) -> np.ndarray:
        values = cell_means(grid, parts)
        return extend_to_absent(values, grid, source) if absent == "zero" else values

    if categories is None or grid.shares is None or not grid.varies(parts):
        return [Covariate(column.name, spread(parts), categories)]
    _check_count(column.name, categories, "covariate", "row")
    grid.check_memory(len(categories))
    found = np.arange(len(categories))
    return [
        Covariate(f"{column.name}={show(categories[k])}", spread(Mapped(mark, parts)))
        for k in found[1:]
        for mark in [partial(_indicator, category=k, found=found)]
    ]


def _indicator(values: np.ndarray, category: int, found: np.ndarray) -> np.ndarray:
    return np.where(np.isin(values, found), values == category, np.nan)


def expand_covariates(
    covariates: list[Covariate], usable: np.ndarray, treated: np.ndarray, grid: Grid
) -> Regressors:
    """Give each category that the fit meets an indicator. The arrays cover the fitted cells."""
    kept: list[np.ndarray | None] = []
    for covariate in covariates:
        if covariate.categories is None:
            kept.append(None)
            continue
        found = covariate.found_in(usable)
        _check_count(covariate.name, covariate.categories[found], "covariate", "row")
        unlearnt = np.setdiff1d(found, covariate.found_in(by_rows(np.greater, usable, treated)))
        if unlearnt.size:
            raise PanelError(
                f"The covariate column {covariate.name!r} is "
                f"{show_some(covariate.categories[unlearnt])} only in treated cells, where that "
                "cannot be told from the treatment. Merge such a category with another, or leave "
                "the covariate out."
            )
        kept.append(found)
    grid.check_memory(1 + sum(1 if found is None else len(found) - 1 for found in kept))
    return _regressors(covariates, kept)


def read_unit_covariates(traits: list[Entries], rows: np.ndarray) -> Regressors:
    """Read columns that are constant within units, with one value for each of the grid's rows."""
    covariates, kept = [], []
    for entries in traits:
        (values,), categories = read_covariate(
            Column(entries.values), "unit covariate", entries.where
        )
        codes, values = pd.factorize(values)
        remedy = "Give each unit one value, such as its first, or pass the column in covariates=."
        covariate = Covariate(
            entries.values.name, values[entries.of_units(codes, rows, remedy)], categories
        )
        found = None
        if covariate.categories is None:
            shown = pd.Index([covariate.values.min(), covariate.values.max()]).unique()
        else:
            found = covariate.found_in(np.ones(len(rows), bool))
            shown = covariate.categories[found]
        _check_count(covariate.name, shown, "unit covariate", "unit")
        covariates.append(covariate)
        kept.append(found)
    return _regressors(covariates, kept)


def _check_count(name: Hashable, values: pd.Index, role: str, place: str) -> None:
    if len(values) == 1:
        kind = "text" if isinstance(values[0], str) else "value"
        raise PanelError(
            f"The {role} column {name!r} holds the {kind} {show(values[0])!r} in every {place} of "
            "the fit, so it explains nothing. Leave it out."
        )
    if len(values) > _MOST_CATEGORIES:
        raise PanelError(
            f"The {role} column {name!r} has {count(len(values), 'distinct value')} "
            f"({show_some(values)}), and a category may have {_MOST_CATEGORIES}. Merge some, or "
            "convert the column to numbers if it is a measurement."
        )


def _regressors(covariates: list[Covariate], kept: list[np.ndarray | None]) -> Regressors:
    """Expand the ``kept`` categories of each covariate, less the first, which is the base."""
    made = Regressors([], [], [])
    for covariate, found in zip(covariates, kept, strict=True):
        if covariate.categories is None or found is None:
            made.names.append(covariate.name)
            made.values.append(covariate.values)
            continue
        base, *others = (f"{covariate.name}={show(x)}" for x in covariate.categories[found])
        made.names.extend(others)
        for k in found[1:]:
            made.values.append(
                by_rows(partial(_indicator, category=k, found=found), covariate.values)
            )
        made.notes.append(
            f"Expanded {covariate.name!r} into {count(len(others), 'indicator')}, with {base} as "
            "the base."
        )
    return made


def refuse_unit_traits(covariates: list[Covariate], usable: np.ndarray) -> None:
    """Refuse a covariate that differs only between units, as unit effects leave nothing of it."""
    first = usable.argmax(axis=1, keepdims=True)
    for covariate in covariates:
        of_unit = np.take_along_axis(covariate.values, first, axis=1)
        varies = ((x & (y != z)).any() for x, y, z in blocks(usable, covariate.values, of_unit))
        if np.ptp(of_unit) > 0 and not any(varies):
            raise PanelError(
                f"The covariate column {covariate.name!r} is constant within each unit, so it is "
                "absorbed by the fixed effects. Pass it in unit_covariates=, which lets units "
                "with different traits follow different paths, or leave it out."
            )
