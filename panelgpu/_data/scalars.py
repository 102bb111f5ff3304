"""Scalars on a device. CuPy's ``mask.sum()`` is a 0-d array, where NumPy's is a number."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import array_api_compat as compat
import numpy as np

from .backend import to_host

Public = TypeVar("Public", bound=Callable[..., Any])


def takes_device_scalars(public: Public) -> Public:
    """Hand a function, or each public method of a class, NumPy's scalars for 0-d arrays."""
    if isinstance(public, type):
        for name, method in list(vars(public).items()):
            if inspect.isfunction(method) and not name.startswith("_"):
                setattr(public, name, takes_device_scalars(method))
        return public

    @wraps(public)
    def call(*args: Any, **keywords: Any) -> Any:
        return public(*map(_on_host, args), **{name: _on_host(x) for name, x in keywords.items()})

    return cast(Public, call)


def _on_host(x: Any) -> Any:
    """``x``, with any 0-d array replaced, also inside lists, tuples and slices."""
    if isinstance(x, slice):
        return slice(*map(_on_host, (x.start, x.stop, x.step)))
    if type(x) in (list, tuple):  # a long list of plain values is only scanned
        is_plain = all(issubclass(t, int | float | str | np.generic) for t in set(map(type, x)))
        return x if is_plain else type(x)(map(_on_host, x))
    return to_host(x)[()] if compat.is_array_api_obj(x) and x.ndim == 0 else x
