"""What a reader is asked for, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from panelgpu._errors import PanelWarning
from panelgpu._files.coded import Rows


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


# Chooses columns from a header.
Select = Callable[[Sequence[str]], Selection]


@dataclass(frozen=True)
class RawTable:
    """The selected columns as the file has them, indexed by line or row number."""

    frame: pd.DataFrame
    selection: Selection
    row_word: str = "row"
    separator: str | None = None
    # The decimal mark that the file's other columns show, if they show one.
    decimal: str | None = None
    # Stata's letter for each column that counts days (d), months (m) and so on.
    spans: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Streamed:
    """The selected columns of a file that was read in batches, and the number of its first row."""

    rows: Rows
    selection: Selection
    first: int = 1
    row_word: str = "row"
    separator: str | None = None
    decimal: str | None = None

    def as_raw(self, frame: pd.DataFrame) -> RawTable:
        """Some or all of the rows, given under their numbers from 0."""
        frame = frame.set_axis(frame.index + self.first)
        return RawTable(frame, self.selection, self.row_word, self.separator, self.decimal)
