"""Match pandas arguments to the rows and columns of a wide DataFrame by their labels."""

import sys
from typing import Any

from ._errors import Labels, PanelError, PanelWarning, listing, warn


def _is_pandas(x: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")  # if it is not loaded, x is none of its objects
    return pandas is not None and any(isinstance(x, getattr(pandas, kind)) for kind in kinds)


def labels_of(Y: Any) -> Labels:
    """The index and the columns of a DataFrame; other arrays have only positions."""
    return Labels(Y.index, Y.columns) if _is_pandas(Y, "DataFrame") else Labels()


def aligned(x: Any, labels: Labels, name: str, by_period: bool = True) -> Any:
    """``x`` in the order of Y's labels, if both have some. A list is aligned item by item.

    A DataFrame's columns are matched with the periods too, if ``by_period``.
    """
    if not _is_pandas(labels.units, "Index"):
        return x
    if isinstance(x, list | tuple) and any(_is_pandas(i, "Series", "DataFrame") for i in x):
        return [aligned(item, labels, name, by_period) for item in x]
    if not _is_pandas(x, "Series", "DataFrame"):
        return x
    x = _along(x, 0, labels.units, name)
    return _along(x, 1, labels.periods, name) if by_period and x.shape[1:] > (1,) else x


def _is_default(index: Any) -> bool:
    return _is_pandas(index, "RangeIndex") and (index.start, index.step) == (0, 1)


def _along(x: Any, axis: int, wanted: Any, name: str) -> Any:
    given, wanted = x.axes[axis].to_flat_index(), wanted.to_flat_index()
    noun = ("index", "columns")[axis]
    if _is_default(given) or given.equals(wanted):
        return x
    found = wanted.isin(given)
    if found.all() and given.is_unique:
        return x.take(given.get_indexer(wanted), axis=axis)
    if _is_default(wanted):
        return x
    if not found.any():
        message = f"{name} and Y share no label in their {noun}, so they are matched by position."
        warn(f"{message} Give them the same labels, or pass {name}.to_numpy().", PanelWarning)
        return x
    cause = "repeats labels" if found.all() else f"lacks {listing(wanted[~found])} of Y"
    raise PanelError(
        f"{name} {cause} in its {noun}. Give it each of Y's labels once, or pass "
        f"{name}.to_numpy() to match by position."
    )
