"""The arguments that say how to read a table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from panelgpu._errors import PanelError
from panelgpu._files.numbers import MISSING
from panelgpu._files.request import Scan
from panelgpu._options import is_integer
from panelgpu._tables.frequency import coarsen, read_frequency


@dataclass(frozen=True)
class Layout:
    """Which column plays which role, and how to read time and treatment."""

    outcome: Hashable
    unit: Hashable
    time: Hashable
    treatment: Hashable = None
    adoption: Any = None
    covariates: tuple[Hashable, ...] = ()
    weights: Any = None
    never: Any = None
    anticipation: int = 0
    reversals: str = "error"
    time_format: str | None = None
    absent: str = "missing"
    unit_covariates: tuple[Hashable, ...] = ()
    cluster: Any = None
    aggregate: str | None = None
    freq: Any = None
    memory_limit: int | None = None  # bytes

    def __post_init__(self) -> None:
        if (self.treatment is None) == (self.adoption is None):
            raise PanelError(
                "Give exactly one of treatment= (a 0/1 column) and adoption= (each unit's first "
                "treated period, as a column or a dict)."
            )
        if self.never is not None and self.adoption is None:
            raise PanelError("never= describes an adoption column. Leave it out with treatment=.")
        periods = self.anticipation
        if not is_integer(periods) or periods < 0:
            raise PanelError(
                f"anticipation= is a whole number of periods, 0 or more, not {periods!r}."
            )
        if self.reversals not in ("error", "absorb", "while_on"):
            raise PanelError(
                f"reversals= is 'error', 'absorb' or 'while_on', not {self.reversals!r}."
            )
        if self.absent not in ("missing", "zero"):
            raise PanelError(f"absent= is 'missing' or 'zero', not {self.absent!r}.")
        if self.aggregate not in (None, "sum", "mean", "count"):
            raise PanelError(f"aggregate= is 'sum', 'mean' or 'count', not {self.aggregate!r}.")
        if self.time_format is not None and "%" not in str(self.time_format):
            raise PanelError(
                f"time_format= is a strptime format such as '%d/%m/%Y', not {self.time_format!r}."
            )

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a function's arguments that say how to read its table."""
        given = {x.name: arguments[x.name] for x in fields(cls) if x.name in arguments}
        for name in ("covariates", "unit_covariates"):
            given[name] = as_tuple(given.get(name))
        return cls(**given)

    def roles(self) -> list[tuple[str, Hashable]]:
        """The columns in use, each with the argument that names it."""
        roles = [("outcome", self.outcome), ("unit", self.unit), ("time", self.time)]
        if self.treatment is not None:
            roles.append(("treatment", self.treatment))
        if self.adoption is not None and not is_by_unit(self.adoption):
            roles.append(("adoption", self.adoption))
        roles += [("covariates", name) for name in self.covariates]
        roles += [("unit_covariates", name) for name in self.unit_covariates]
        for role in ("weights", "cluster"):
            if (given := getattr(self, role)) is not None and not is_by_unit(given):
                roles.append((role, given))
        return roles

    def source(self, role: str) -> Hashable:
        """What a report calls the weights or the clusters: their column, if they have one."""
        given = getattr(self, role)
        return "by unit" if is_by_unit(given) else given


def plan_scan(given: Any, progress: bool, missing: Sequence[str] = ()) -> Scan:
    """Time stamps and counted values are reduced as they are read, as all may be distinct.

    ``given`` is a layout, or the command line's options with their further marks for ``missing``.
    """
    prepare: dict[Any, Any] = {}
    if given.aggregate == "count" and isinstance(given.outcome, Hashable):
        prepare[given.outcome] = partial(_one_if_given, missing=missing)
    if given.freq is not None and isinstance(given.time, Hashable):
        offset = read_frequency(given.freq)
        prepare[given.time] = partial(coarsen, freq=offset, time_format=given.time_format)
    return Scan(prepare, progress)


def _one_if_given(values: pd.Series, missing: Sequence[str]) -> pd.Series:
    blank = values.isna()
    if values.dtype.kind == "O":
        blank |= values.isin([*MISSING, *missing])
    elif missing:
        blank |= values.isin(pd.to_numeric(list(missing), errors="coerce"))
    return pd.Series(np.where(blank, np.nan, 1.0), values.index, name=values.name)


def as_tuple(values: Any) -> tuple[Any, ...]:
    """Take no value, one value or several."""
    if values is None:
        return ()
    return tuple(values) if pd.api.types.is_list_like(values) else (values,)


def is_by_unit(argument: Any) -> bool:
    """Whether an argument holds values under the units' names, in place of a column's name."""
    return isinstance(argument, Mapping | pd.Series)


def check_roles(roles: list[tuple[str, Hashable]]) -> None:
    """Refuse a column in two roles, unless the second is to weight or to cluster."""
    seen: dict[Hashable, str] = {}
    for role, name in roles:
        if name in seen and role not in ("weights", "cluster"):
            raise PanelError(
                f"Column {name!r} is given twice, in {seen[name]}= and in {role}=. "
                "Give each column one role."
            )
        seen[name] = role
