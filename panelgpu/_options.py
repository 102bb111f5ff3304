"""The choices that define a fit, checked once."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, Self, get_args

import numpy as np

from ._errors import PanelError, RankError

Method = Literal["factor", "blend"]
StandardError = Literal["homoskedastic", "heteroskedastic", "placebo"]
Missing = Literal["error", "fill"]
Route = Literal["auto", "exact", "gram", "randomized"]
Rank = int | Literal["auto"]

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i)?)?b?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """The keywords of `staggered`, and ``cap_rank``, which turns rank errors into caps."""

    rank: Rank = 3
    method: Method = "factor"
    fixed_effects: bool = False
    se: StandardError = "homoskedastic"
    second_order: bool = False
    missing: Missing = "error"
    cap_rank: bool = False
    svd: Route = "auto"
    device: str | None = None
    memory_limit: int | str | None = None
    seed: int = 0
    progress: bool = False

    def __post_init__(self) -> None:
        choices = {"method": Method, "se": StandardError, "missing": Missing, "svd": Route}
        for name, kind in choices.items():
            check_choice(name, getattr(self, name), get_args(kind))
        if self.method == "blend" and self.se != "placebo":
            raise PanelError(
                f'method="blend" has no formula for se={self.se!r}, which takes the rank to be '
                'right. Use se="placebo", or method="factor".'
            )
        for name in ("fixed_effects", "second_order"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise PanelError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not (isinstance(self.rank, str) and self.rank == "auto"):
            if not is_integer(self.rank) or int(self.rank) < 0:
                raise RankError(f'rank must be "auto" or an integer from 0 up, not {self.rank!r}.')
            if self.rank == 0 and not self.fixed_effects and self.method == "factor":
                raise RankError(
                    "Rank 0 leaves nothing to forecast with. Use a rank of 1 or more, or add "
                    "fixed_effects=True for difference-in-differences."
                )
        if self.second_order and self.se != "homoskedastic":
            raise PanelError('second_order=True is a term of se="homoskedastic" only.')
        if not is_integer(self.seed) or self.seed < 0:
            raise PanelError(f"seed must be an integer from 0 up, not {self.seed!r}.")
        _ = self.limit

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From those of a function's arguments that are options."""
        return cls(**{x.name: arguments[x.name] for x in fields(cls) if x.name in arguments})

    def of_model(self) -> Self:
        """For the factor model. Under the blend it has fixed effects, and is only one candidate."""
        return replace(self, fixed_effects=True, cap_rank=True) if self.method == "blend" else self

    def surveying(self) -> Self:
        """For factors that, like the choice of rank, must not depend on the seed."""
        return replace(self, rank="auto")

    @property
    def limit(self) -> int | None:
        """The memory limit in bytes."""
        size: Any = self.memory_limit
        if size is None:
            return None
        if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
            number, prefix, binary = match.groups()
            power = " kmgt".index((prefix or " ").lower())
            size = float(number) * (1024 if binary else 1000) ** power
        if isinstance(size, bool) or not isinstance(size, Real) or not 1 <= float(size) < math.inf:
            raise PanelError(
                'memory_limit must be a positive number of bytes or a size such as "500MB" or '
                f'"2GiB", not {self.memory_limit!r}.'
            )
        return int(float(size))


def is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise PanelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise PanelError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {alpha!r}.")


def check_weight_trend(value: Any, has_weights: bool) -> None:
    if isinstance(value, str) and value == "auto":
        return
    if not isinstance(value, bool | np.bool_):
        raise PanelError(f'weight_trend must be "auto", True or False, not {value!r}.')
    if value and not has_weights:
        raise PanelError("weight_trend=True needs weights=. Give them, or leave it out.")
