"""What `Fit.att` is asked for, checked once: which cells go together, and what is made of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ._analysis.averages import (
    SUBGROUP,
    StandardErrors,
    average,
    average_units,
    balance,
    choose_cells,
)
from ._analysis.estimates import Estimates
from ._analysis.findings import Biases
from ._data.backend import Host, to_host
from ._data.design import Design
from ._data.slab import SUBGROUPS
from ._data.slabs import Slabs
from ._errors import PanelError
from ._options import check_choice, is_integer
from ._sums.estimand import OPEN_END, Span

Key = Literal["period", "event", "cohort", "unit"]
KEYS: tuple[Key, ...] = ("period", "event", "cohort", "unit")
_TIMES = ("event", "period")


@dataclass(frozen=True, eq=False)
class Coded:
    """An array of codes for ``by``, with what messages call each of them."""

    codes: Host
    name: Callable[[Any], str]


@dataclass(frozen=True, eq=False)
class Grouping:
    """The entries of ``by``. An array of labels is named by its position."""

    names: tuple[str, ...]
    values: dict[str, Host]  # the sorted labels of each array
    codes: Host | None  # N x 1 or N x T: the subgroup of all arrays together, or -1
    parts: Host  # subgroups x arrays: the positions of their labels in `values`
    is_list: bool
    namers: tuple[Callable[[Any], str], ...] = ()  # of each array's labels

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.values)

    def estimate(
        self,
        errors: StandardErrors,
        slabs: Slabs,
        events: Any,
        periods: Any,
        total: bool,
        joint: bool,
        balanced: bool,
    ) -> Estimates:
        """The averages, sorted by the entries in their order."""
        design, by_unit = errors.fitted.solution.design, "unit" in self.names
        spans = {"events": read_span("events", events), "periods": read_span("periods", periods)}
        estimand = replace(choose_cells(design, () if by_unit else self.keys, **spans), joint=joint)
        codes = self.codes
        if balanced:
            is_whole = balance(slabs, design, estimand, spans["events"])
            codes = np.where(is_whole, 0 if codes is None else codes, -1)
        if codes is not None:
            slabs = slabs.with_arrays(**{SUBGROUPS: codes})
            estimand = replace(estimand, subgroups=range(max(len(self.parts), 1)))
        if by_unit:
            if joint or len(self.names) > 1:
                raise PanelError(
                    'by="unit" stands alone: it has no joint covariance and no second key. For '
                    "these, group by an array or a column that holds the units' names."
                )
            return average_units(errors, slabs, estimand, total)
        biases = Biases(self._name if self.values else None, estimand.n_subgroups)
        found = average(errors, slabs, estimand, total=total, biases=biases)
        if self.codes is None:
            return found
        parts = self.parts[found.labels[SUBGROUP]].T
        labels = found.labels | dict(zip(self.values, parts, strict=True))
        found = replace(found, labels={name: labels[name] for name in self.names})
        return found.take(np.lexsort([labels[name] for name in reversed(self.names)]))

    def _name(self, subgroup: int) -> str:
        labels = zip(self.namers, self.values.values(), self.parts[subgroup], strict=True)
        return " / ".join(show(values[place]) for show, values, place in labels)

    @property
    def time(self) -> str:
        """The entry that running sums follow."""
        times = [name for name in self.names if name in _TIMES]
        if len(times) != 1:
            raise PanelError('cumulative=True needs exactly one of "event" and "period" in by.')
        return times[0]

    def reference(self, versus: Any, design: Design) -> tuple[str, int]:
        """The last entry, and the code of this label in it."""
        if not self.names:
            raise PanelError("versus names one of the groups of by, so give by as well.")
        if np.ndim(versus):
            raise PanelError(f"versus must be one label, not {versus!r}.")
        name = self.names[-1]
        if name in self.values:
            found = [code for code, label in enumerate(self.values[name]) if label == versus]
            return name, found[0] if found else -1
        if not is_integer(versus):
            raise PanelError(f"versus must be an integer for by={name!r}, not {versus!r}.")
        if name == "cohort":
            return name, int(next(iter(design.starts[design.n_pre == versus]), -1))
        return name, int(versus)

    def labels(self, estimates: Estimates, design: Design) -> Any:
        """As `Average.labels` has them."""
        known = dict(estimates.labels)
        if "cohort" in known:
            known["cohort"] = np.searchsorted(design.clock, known["cohort"])
        known |= {name: values[known[name]] for name, values in self.values.items()}
        labels = tuple(known[name] for name in self.names)
        return None if not labels else labels if self.is_list else labels[0]


def read_grouping(by: Any, shape: tuple[int, int]) -> Grouping:
    is_list = isinstance(by, list | tuple) and (len(by) != shape[0] or all(map(_is_entry, by)))
    names, values, codes, namers = [], {}, [], []
    for position, entry in enumerate(by if is_list else [] if by is None else [by]):
        if isinstance(entry, str) or np.isscalar(entry):
            check_choice("by", entry, (None, *KEYS))
            names.append(str(entry))
        else:
            names.append(str(position))
            coded = entry if isinstance(entry, Coded) else Coded(entry, str)
            values[names[-1]], code = _factorize(coded.codes, shape)
            namers.append(coded.name)
            codes.append(code)
    if len(set(names)) < len(names):
        raise PanelError("by names the same key twice.")
    if not codes:
        return Grouping(tuple(names), {}, None, np.empty((0, 0), int), is_list)
    sizes, codes = [len(x) for x in values.values()], list(np.broadcast_arrays(*codes))
    known = np.all([code >= 0 for code in codes], axis=0)
    used, inverse = np.unique(
        np.ravel_multi_index([x[known] for x in codes], sizes), return_inverse=True
    )
    combined = np.full(known.shape, -1, np.int32)
    combined[known] = inverse
    parts = np.column_stack(np.unravel_index(used, sizes))
    return Grouping(tuple(names), values, combined, parts, is_list, tuple(namers))


def _is_entry(item: Any) -> bool:
    """Whether a list's item is a key or an array, and not one unit's label."""
    return (
        item in KEYS
        if isinstance(item, str)
        else isinstance(item, Coded) or hasattr(item, "__len__") or getattr(item, "ndim", 0) > 0
    )


def _is_blank(label: Any) -> bool:
    """None, NaN, or pandas's NA, which is neither equal to itself nor unequal."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def factorize(labels: Any, name: str) -> tuple[Host, Host]:
    """The sorted distinct labels, and each one's position among them; -1 for NaN or None."""
    if isinstance(labels, list | tuple):  # NumPy would turn NaN among text into "nan"
        boxed = np.array(labels, dtype=object)
        labels = boxed if any(map(_is_blank, boxed.flat)) else labels
    labels = to_host(labels)
    known = labels == labels if labels.dtype != object else ~np.vectorize(_is_blank, [bool])(labels)
    try:
        values, inverse = np.unique(labels[known], return_inverse=True)
    except TypeError:
        raise PanelError(f"The labels of {name} mix text and numbers. Use one kind.") from None
    codes = np.full(labels.shape, -1)
    codes[known] = inverse
    return values, codes


def _factorize(labels: Any, shape: tuple[int, int]) -> tuple[Host, Host]:
    values, codes = factorize(labels, "by")
    if codes.shape not in (shape[:1], shape) or not len(values):
        raise PanelError(
            f"by must be {', '.join(map(repr, KEYS))}, labels of shape {shape[:1]} or {shape}, "
            f"or a list of these. It has shape {codes.shape} and {len(values):,} labels."
        )
    return values, codes.reshape(shape[0], -1)


def read_span(name: str, span: Any) -> Span | None:
    if span is None:
        return None
    ends = list(span) if isinstance(span, Sequence | np.ndarray) else []
    if len(ends) == 2 and all(end is None or is_integer(end) for end in ends):
        first, last = (
            default if end is None else int(end)
            for end, default in zip(ends, (0, OPEN_END), strict=True)
        )
        if 0 <= first <= last:
            return first, last
    raise PanelError(
        f"{name} must be a pair (first, last) of integers from 0 up, in rising order, not "
        f"{span!r}. Both ends are included, and None leaves one open."
    )
