"""Errors, warnings, and the names that they give to units and periods."""

import functools
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parent)
_MOST_NAMED = 5
_HELD: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


class PanelError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class RankError(PanelError):
    """A rank that the design or the data cannot carry."""


class DeviceError(PanelError, RuntimeError):
    """A device that was asked for and does not work."""


class PanelWarning(UserWarning):
    """Base class of panelgpu's warnings."""


class RankWarning(PanelWarning):
    """The rank was capped, or the data do not support it."""


class ConvergenceWarning(PanelWarning):
    """An iteration stopped before it reached its tolerance."""


class WeightWarning(PanelWarning):
    """Heavy units, or a subgroup, follow a path of their own, which would pass for an effect."""


class InfluenceWarning(PanelWarning):
    """One treated unit makes up most of an average, or of its error."""


class ExtrapolationWarning(PanelWarning):
    """Treated units lie outside the range of the controls."""


class DroppedDataWarning(PanelWarning):
    """Units, periods or cells were left out."""


class AlwaysTreatedWarning(DroppedDataWarning):
    """Units with no untreated period were set aside."""


def warn(message: str, category: type[PanelWarning]) -> None:
    """Warn from the line of the caller's code that led here."""
    if (held := _HELD.get()) is not None:
        held.append(category(message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    # A cached property is computed from within functools.
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, functools.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings. `warnings.catch_warnings` would act on every thread."""
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def listing(names: Sequence[Any] | np.ndarray, total: int | None = None) -> str:
    """Join the first few names, and count the rest of ``total``."""
    shown = [str(name) for name in names[:_MOST_NAMED]]
    rest = (len(names) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


@dataclass(frozen=True)
class Labels:
    """What messages call the rows, columns and covariates; by default their positions."""

    units: Any = None
    periods: Any = None
    covariates: Any = None
    unit_covariates: Any = None

    def name_units(self, rows: Sequence[int] | np.ndarray) -> str:
        return _name("unit", self.units, rows)

    def name_periods(self, columns: Sequence[int] | np.ndarray) -> str:
        return _name("period", self.periods, columns)

    def name_covariates(self, positions: Sequence[int] | np.ndarray) -> str:
        return _name("covariate", self.covariates, positions)

    def name_unit_covariates(self, positions: Sequence[int] | np.ndarray) -> str:
        return _name("unit covariate", self.unit_covariates, positions)


def _name(noun: str, labels: Any, positions: Sequence[int] | np.ndarray) -> str:
    first = [int(p) for p in positions[:_MOST_NAMED]]
    names = first if labels is None else [labels[p] for p in first]
    return f"{noun}{'s' if len(positions) != 1 else ''} {listing(names, len(positions))}"
