"""A slab: some rows of one cohort, as the algorithms see them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .backend import Array, Backend, Host, Rows, backend_of, to_host
from .sizing import LONGEST_SUM

# Names of the arrays that slabs carry. Covariates are numbered.
OUTCOME, COVARIATE, WEIGHTS = "outcome", "covariate", "weights"
TRAITS, CLUSTERS, SUBGROUPS = "unit covariates", "clusters", "subgroups"
_SMALL_TABLE = 2**16  # bytes; comparing a larger table costs as much as sending it

Periods = Host | slice


class Adjustment(Protocol):
    """What fills a slab's holes and takes its covariates out."""

    @property
    def has_holes(self) -> bool:
        """Whether any untreated cell of the panel is missing."""

    def clean(self, slab: "Slab") -> tuple[Array, Array | None]:
        """The untreated values, and True where they were observed (None if all were)."""

    def offset(self, slab: "Slab", start: int, stop: int) -> Array | float:
        """The covariates' part of the outcome."""


@dataclass(frozen=True, eq=False)
class Reading:
    """How stored values become the numbers that are multiplied."""

    dtype: str
    level: Host | None = None  # taken off each period, so that products keep their digits
    adjustment: Adjustment | None = None


@dataclass(eq=False)
class Piece:
    """Which rows make a slab, and what was kept of them from earlier passes."""

    cohort: int
    rows: Rows  # in the arrays
    places: Rows  # in the output
    size: int
    most_rows: int  # in the plan that it is part of
    first_row: int = 0  # the panel's row at which the arrays begin
    kept: dict[Any, Any] = field(default_factory=dict)
    note: tuple[object, Array] | None = None


@dataclass(eq=False)
class Uploads:
    """Small tables that are on a GPU already, by their contents. An upload waits for the device."""

    tables: dict[Any, Array] = field(default_factory=dict)
    size: int = 0

    def put(self, backend: Backend, table: Any, dtype: str | None, room: int) -> Array:
        if not backend.on_gpu:
            return backend.put(table, dtype)
        table = np.asarray(table, dtype)
        if table.nbytes > min(_SMALL_TABLE, room):
            return backend.put(table)
        key = (table.shape, table.dtype, table.tobytes())
        if (found := self.tables.get(key)) is None:
            if self.size + table.nbytes > room:
                self.tables, self.size = {}, 0
            found = self.tables[key] = backend.put(table)
            self.size += max(table.nbytes, 512)  # the least that a pool hands out
        # The caller may write to numbers, but not to positions.
        return backend.xp.asarray(found, copy=True) if table.dtype.kind == "f" else found


@dataclass(eq=False)
class Slab:
    """One piece during one pass. Values are read when first asked for."""

    piece: Piece
    arrays: dict[str, Array]
    n_pre: int
    backend: Backend
    reading: Reading
    cells: int  # the size to aim for in temporaries
    _kept: dict[Any, Any]
    _shared: dict[Any, Any]
    _uploads: Uploads

    def __post_init__(self) -> None:
        self.xp = self.backend.xp
        self._made: dict[str, Any] = {}
        self.cohort, self.size = self.piece.cohort, self.piece.size
        self.n_periods = int(self.arrays[OUTCOME].shape[1])
        self.treated = slice(self.n_pre, self.n_periods)
        # A `Band` has m cohorts, each with its units and untreated periods. A slab has one.
        self.cohorts = slice(self.cohort, self.cohort + 1)
        self.sizes, self.ends = np.array([self.size]), np.array([self.n_pre])

    @property
    def members(self) -> list["Slab"]:
        """The slabs of one cohort that it is made of."""
        return [self]

    @property
    def positions(self) -> Host:
        """Its units' rows in the whole panel."""
        return self.piece.first_row + np.r_[self.piece.rows]

    @property
    def untreated(self) -> Array | None:
        """n x n_pre: True before each unit's adoption. None if that is everywhere."""
        return None

    def own_products(self, tables: Array, values: Array) -> Array:
        """p x n: each row of n x L ``values`` times its cohort's p x L part of ``tables``."""
        return self.backend.project(tables[self.cohort, :, : values.shape[1]], values)

    def split(self, values: Array) -> list[tuple["Slab", Array]]:
        """Each member, with its part of ... x n values."""
        return [(self, values)]

    def by_cohort(self, values: Array) -> Array:
        """From ... x n to ... x m: sums over each cohort's units."""
        return self.xp.sum(values, axis=-1, keepdims=True)

    def by_unit(self, table: Host) -> Array:
        """From ... x m to what broadcasts to ... x n: each unit gets its cohort's column."""
        return self.put(table)

    def put(self, table: Any) -> Array:
        """Move a host table to the slab's device and precision. A small one crosses only once."""
        return self._uploads.put(self.backend, table, self.reading.dtype, self.cells)

    def index(self, positions: Host) -> Array:
        """Like `put`, for integers."""
        return self._uploads.put(self.backend, positions, None, self.cells)

    def shared(self, table: Host) -> Array:
        """Like `put`, for a table that all slabs use: it crosses once a pass."""
        if (key := (id(table), self.reading.dtype)) not in self._shared:
            self._shared[key] = (table, self.backend.put(table, self.reading.dtype))
        return self._shared[key][1]

    def real(self, x: Array) -> Array:
        return self.backend.cast(x, self.reading.dtype)

    def wide(self, x: Array) -> Array:
        return self.backend.cast(x, self.backend.wide)

    def zeros(self, *shape: int) -> Array:
        return self.backend.full(shape, 0.0, self.reading.dtype)

    def take(self, values: Array, periods: Periods, start: int) -> Array:
        """Some periods of ``values``, whose first column is period ``start``."""
        if isinstance(periods, slice):
            return values[:, periods.start - start : periods.stop - start]
        return self.xp.take(values, self.index(periods - start), axis=1)

    def by_period(self, values: Array, periods: slice) -> Array:
        """Some periods of ``values``, packed with units last."""
        return self.xp.reshape(self.xp.reshape(values[:, periods].T, (-1,)), (-1, self.size))

    def once(self, key: str, make: Callable[[], Any]) -> Any:
        """``make()``, once in this pass."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def note(self, owner: object, make: Callable[[], Array]) -> Array:
        """A thin result of ``owner``. For a panel in memory it lasts between passes."""
        note = self.piece.note
        if note is None or note[0] is not owner:
            note = self.piece.note = (owner, make())
        return note[1]

    def remember(self, key: Any, make: Callable[[], Any]) -> Any:
        """``make()``, once a pass, or once for all passes if slabs are kept."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def forgetful(self) -> "Slab":
        """The same slab, for reads that are not worth keeping between passes."""
        twin = copy.copy(self)
        twin._kept = dict(self._kept)
        return twin

    def narrowed(self) -> "Slab":
        """The same slab in float32, unless its sums would be too long for that."""
        if self.size > LONGEST_SUM:
            return self
        (values, seen), twin = self._clean(), copy.copy(self)
        twin.reading, twin._made = replace(self.reading, dtype="float32"), {}
        twin._kept = {"adjustment": self.reading.adjustment, "clean": (twin.real(values), seen)}
        return twin

    def dot(self, x: Array, y: Array) -> Array:
        """The inner product of each row of ``x`` with the same row of ``y``."""
        return np.vecdot(x, y) if self.backend.is_numpy else self.xp.sum(x * y, axis=-1)

    def read(self, name: str, start: int, stop: int) -> Array:
        """Some periods of a named array; of the outcome, less the level."""

        def make() -> Array:
            values = self._cut(name, start, stop, self.reading.dtype)
            if name != OUTCOME or self.reading.level is None:
                return values
            return values - self.shared(self.reading.level)[start:stop]

        return self.remember((name, start, stop), make)

    def _cut(self, name: str, start: int, stop: int, dtype: str) -> Array:
        source = self.arrays[name]
        return self.backend.adopt(
            backend_of(source).cut(source, self.piece.rows, start, stop), dtype
        )

    def cut(self, name: str, start: int, stop: int) -> Array:
        """Some columns of a named array as they are, in the widest float. They are not kept."""
        return self._cut(name, start, stop, self.backend.wide)

    def fetch(self, name: str, chosen: Host) -> Host:
        """The untreated cells of some of its units as they are stored, on the host."""
        source, rows = self.arrays[name], np.r_[self.piece.rows][chosen]
        values = to_host(backend_of(source).cut(source, rows, 0, self.n_pre))
        return values.astype(self.reading.dtype, copy=False)

    def add_by(self, name: str, totals: Array, rows: Array, first: int = 0) -> None:
        """Add each unit's row to the row of ``totals`` that the named N x 1 codes give it.

        The values go in the columns from ``first`` on.
        """

        def sort() -> tuple[Host, Host, Host]:
            codes = to_host(backend_of(x := self.arrays[name]).cut(x, self.piece.rows, 0, 1))[:, 0]
            order = np.argsort(codes, kind="stable")
            edges = np.flatnonzero(np.diff(codes[order], prepend=-np.inf, append=np.inf))
            return order, edges, codes[order[edges[:-1]]]

        xp, (order, edges, present) = self.xp, self.once(f"{name} in order", sort)
        if self.backend.is_numpy:
            members = sparse.csr_array((np.ones(self.size), order, edges))
            totals[present, first : first + rows.shape[1]] += members @ rows
            return
        # The array API cannot scatter, so the sums are differences of running sums.
        ordered = xp.take(self.wide(rows), self.index(order), axis=0)
        running = xp.cumulative_sum(ordered, axis=0, include_initial=True)
        running = xp.take(running, self.index(edges), axis=0)
        after = self.backend.cut(totals, present, first, totals.shape[1])
        after[:, : rows.shape[1]] += running[1:, :] - running[:-1, :]
        self.backend.paste(totals, present, after)

    def _clean(self) -> tuple[Array, Array | None]:
        adjustment = self.reading.adjustment
        if adjustment is None:
            return self.read(OUTCOME, 0, self.n_pre), None
        if self._kept.get("adjustment") is not adjustment:
            self._set_clean(*adjustment.clean(self))
        return self._kept["clean"]

    def _set_clean(self, values: Array, seen: Array | None) -> None:
        """Keep these in place of the raw values that they were made from."""
        for key in self._kept.keys() - {"band"}:
            del self._kept[key]
        self._kept.update(adjustment=self.reading.adjustment, clean=(values, seen))

    @property
    def pre(self) -> Array:
        """The untreated cells, complete."""
        return self._clean()[0]

    @property
    def is_complete(self) -> bool:
        """Whether it is known to have no holes, whatever the rest of the panel has."""
        return self._clean()[1] is None

    @property
    def observed(self) -> Array | None:
        """1 where `pre` is data and 0 where it was filled; None if the panel has no holes."""
        if self.reading.adjustment is None or not self.reading.adjustment.has_holes:
            return None

        def make() -> Array:
            seen = self.untreated if self.is_complete else self._clean()[1]
            return self.zeros(self.size, self.n_pre) + 1.0 if seen is None else self.real(seen)

        return self.once("observed", make)

    @property
    def observed_values(self) -> Array:
        """`pre`, with 0 where it was filled."""
        return self.once("observed values", lambda: self.pre * self.observed)

    def offset(self, start: int, stop: int) -> Array | float:
        adjustment = self.reading.adjustment
        return 0.0 if adjustment is None else adjustment.offset(self, start, stop)

    def post(self) -> Array:
        """The treated cells, on the same footing as `pre`."""
        values = self.read(OUTCOME, self.n_pre, self.n_periods)
        if self.reading.adjustment is None:
            return values
        return self.once("post", lambda: values - self.offset(self.n_pre, self.n_periods))

    def weights(self) -> Array:
        """The weights of the treated cells, in the widest float; they broadcast to `post`."""
        if WEIGHTS not in self.arrays:
            return self.backend.full((1, 1), 1.0, self.backend.wide)
        if self.arrays[WEIGHTS].shape[1] == 1:
            return self.cut(WEIGHTS, 0, 1)
        return self.cut(WEIGHTS, self.n_pre, self.n_periods)


def plan_pieces(
    cohort_of: Host,
    most_rows: int,
    first_row: int,
    wanted: Host | None = None,
    apart: Host | None = None,
) -> list[Piece]:
    """Split rows, or the ``wanted`` ones, by cohort and by any flags that set some ``apart``.

    Neighbouring rows become slices.
    """
    kinds, codes = 1, cohort_of
    if apart is not None:  # two bytes sort far faster than four
        kinds, codes = 2, cohort_of.astype("i2" if cohort_of.max() < 2**14 else "i4") * 2 + apart
    codes = codes if wanted is None else codes[wanted]
    order = np.argsort(codes, kind="stable")
    edges = np.cumsum(np.bincount(codes + kinds))[kinds - 1 :].tolist()
    pieces = []
    for code, (first, last) in enumerate(pairwise(edges)):
        count = -((first - last) // most_rows)
        for part in range(count):
            start, stop = (first + (last - first) * p // count for p in (part, part + 1))
            places = order[start:stop]
            rows = places if wanted is None else wanted[places]
            spans = as_slice(rows), as_slice(places)
            pieces.append(Piece(code // kinds, *spans, stop - start, most_rows, first_row))
    return pieces


def as_slice(rising: Host) -> Rows:
    first, last = int(rising[0]), int(rising[-1])
    return slice(first, last + 1) if last - first + 1 == len(rising) else rising
