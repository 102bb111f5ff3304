"""Counterfactuals and confidence intervals for panels with staggered adoption."""

from . import simulate
from ._arrays import four_block, staggered
from ._errors import (
    AlwaysTreatedWarning,
    ConvergenceWarning,
    DeviceError,
    DroppedDataWarning,
    PanelError,
    PanelWarning,
    RankError,
    RankWarning,
    WeightWarning,
)
from ._estimate import estimate
from ._fit import Fit
from ._report.result import Result

__version__ = "0.1.0"

__all__ = [
    "AlwaysTreatedWarning",
    "ConvergenceWarning",
    "DeviceError",
    "DroppedDataWarning",
    "Fit",
    "PanelError",
    "PanelWarning",
    "RankError",
    "RankWarning",
    "Result",
    "WeightWarning",
    "estimate",
    "four_block",
    "simulate",
    "staggered",
]
