"""What a reader is asked for, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from panelgpu._errors import PanelWarning
from panelgpu._files.coded import Column, Parts, Rows


class FileWarning(PanelWarning):
    """Something about a file was assumed, or a part of it was skipped."""


@dataclass(frozen=True)
class Scan:
    """How to go through a table's rows."""

    # For some columns, a function that each batch passes through before it is kept.
    prepare: Mapping[Any, Callable[[pd.Series], pd.Series]] = field(default_factory=dict)
    progress: bool = False


@dataclass(frozen=True)
class Columns:
    """The names of the columns by role.

    In a wide file ``time`` only names the result's column, and a role that varies over
    time is the prefix of a column for each period. ``where`` pairs a column with a value that
    rows must have, and ``exclude`` names units to leave out. ``groups`` are columns of names,
    to cluster or to average by.
    """

    outcome: str
    unit: str
    time: str
    treatment: str | None = None
    adoption: str | None = None
    covariates: tuple[str, ...] = ()
    weights: str | None = None
    wide: bool = False
    never: str | None = None
    where: tuple[tuple[str, str], ...] = ()
    exclude: tuple[str, ...] = ()
    unit_covariates: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    scan: Scan = field(default_factory=Scan)

    @property
    def filters(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.where))

    @property
    def names(self) -> list[str]:
        """The columns whose values are names, kept as they are written."""
        return [self.unit, *self.filters, *self.groups]

    @property
    def regressors(self) -> tuple[str, ...]:
        """The columns that hold numbers or categories."""
        return *self.covariates, *self.unit_covariates

    def is_covariate(self, name: str) -> bool:
        """Whether a selected column is a covariate, or one period of it."""
        if name in self.regressors or not self.wide:
            return name in self.regressors and name != self.weights
        roles = [role for role in (*self.numbers, *self.labels) if name.startswith(role)]
        return bool(roles) and max(roles, key=len) in self.regressors

    @property
    def numbers(self) -> list[str]:
        names = (self.outcome, *self.regressors, self.weights)
        return list(dict.fromkeys(name for name in names if name is not None))

    @property
    def labels(self) -> list[str]:
        names = (self.unit, self.time, self.treatment, self.adoption, *self.filters, *self.groups)
        return list(dict.fromkeys(name for name in names if name is not None))


@dataclass(frozen=True)
class Dialect:
    """How the file is written. What is None is found from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None


@dataclass(frozen=True)
class Selection:
    """The columns to read: their positions in the file by name, and which hold numbers."""

    positions: dict[str, int]
    numbers: tuple[str, ...]

    def pick(self, of_columns: Sequence[Any]) -> dict[str, Any]:
        """From something with an entry for each of the file's columns, those of the selected."""
        return {name: of_columns[place] for name, place in self.positions.items()}


# Chooses columns from a header.
Select = Callable[[Sequence[str]], Selection]


@dataclass(frozen=True)
class Request:
    """Read the columns that ``select`` picks from the header that holds ``names``."""

    names: Sequence[str]
    select: Select
    columns: Columns
    dialect: Dialect = Dialect()


@dataclass(frozen=True, kw_only=True)
class RawTable(Rows):
    """The selected columns, with what the file says about them."""

    # The columns that should hold numbers.
    numbers: tuple[str, ...]
    # From the positions of rows here to their numbers in the file.
    row_number: Callable[[Any], Any] = lambda row: row + 1
    row_word: str = "row"
    separator: str | None = None
    # The decimal mark that the file's other columns show, if they show one.
    decimal: str | None = None
    # Stata's letter for each column that counts days (d), months (m) and so on.
    spans: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, numbers: tuple[str, ...], scan: Scan, **facts: Any) -> Self:
        """The table of a format whose library reads it whole."""
        columns, measured = {}, set(numbers)
        for name, cells in frame.items():
            cells = scan.prepare[name](cells) if name in scan.prepare else cells
            columns[name] = Column.of(cells, name in measured)
        return cls(columns, len(frame), numbers=numbers, **facts)

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.row_number(row)}"

    def keep(self, marks: Parts) -> Self:
        before = self.row_number

        def row_number(row: Any) -> Any:
            return before(np.flatnonzero(np.concatenate(list(marks)))[row])

        return replace(super().keep(marks), row_number=row_number)
