"""The normal distribution's tail from arithmetic alone, as the array API has no such function."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .array import Array

_SCALE = 5.0  # t = 5 / (5 + z) maps all z into (0, 1], where the rest is nearly a polynomial
_DEGREE = 18  # gives a relative error of 2e-14


@cache
def _coefficients() -> list[float]:
    """Of ``2 Phi(-z) exp(z^2 / 2) / t`` in powers of ``2 t - 1``, from the highest."""

    def rest(x: np.ndarray) -> np.ndarray:
        t = (x + 1) / 2
        return special.erfcx(_SCALE * (1 / t - 1) / np.sqrt(2)) / t

    return Chebyshev.interpolate(rest, _DEGREE).convert(kind=Polynomial).coef[::-1].tolist()


def two_sided_tail(xp: Any, z: Array) -> Array:
    """``2 Phi(-z)``, for z of 0 or more."""
    t, (highest, *lower) = _SCALE / (z + _SCALE), _coefficients()
    x, tail = 2 * t - 1, xp.full_like(t, highest)
    for coefficient in lower:
        tail *= x
        tail += coefficient
    return tail * t * xp.exp(z * z * -0.5)
