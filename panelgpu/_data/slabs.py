"""Passes over a panel in memory or on disk. Every algorithm reads data through these."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np

from .array import Native
from .backend import HOST, Array, Backend, Host, backend_of, float_name, is_stored, to_host
from .band import Band, plan_bands
from .budget import Budget, DeviceMemoryError, allocate, hold, make_room, retried
from .lanes import open_lanes, run_in_lanes
from .progress import progress_bar
from .sizing import CELL_BYTES, band_rows, chunk_rows, slab_rows, window_cells
from .slab import COVARIATE, OUTCOME, WEIGHTS, Piece, Reading, Slab, as_slice, plan_pieces
from .storage import read_block, stored_height

T = TypeVar("T")
Totals = dict[str, Array]
Visit = Callable[[Slab, Totals], None]
Work = Callable[[int, Slab], object]
Compute = Callable[[Slab], Array]
Shapes = Mapping[str, tuple[int, ...]]

# Writing the rows of a smaller cohort is so brief that threads would mostly wait for the GIL.
_LANE_CELLS = 2**17
_SMALL_TOTAL = 2**18  # numbers; a larger total is not worth copying to save a wait


@dataclass(frozen=True, eq=False)
class Slabs:
    """A panel, and the arrays that go with it, cut by cohort.

    A pass either adds up small results (`accumulate`) or gives each unit a row (`collect`).
    Drawing a sample, which needs neither, uses `gather`.
    """

    arrays: dict[str, Native]
    cohort_of: Host
    n_pre: Host
    backend: Backend
    reading: Reading
    cells: int  # in a slab, at most
    chunk_rows: int | None = None  # read at a time when streaming
    keep: bool = False  # whether slabs stay on the device between passes, as far as it has room
    may_keep: bool = False  # whether the panel is in memory, so that they could
    lanes: int = 1  # the most threads that may work on slabs at once
    progress: bool = False
    first_row: int = 0  # of the whole panel, if this is a chunk of it
    passes: list[str] = field(default_factory=list)
    budget: Budget = field(default_factory=Budget)
    tables: dict[Any, Any] | None = None  # for `Slab.shared`, if they outlast a pass
    incomplete: Host | None = None  # flags the units with holes, which get slabs of their own
    _pieces: list[Piece] = field(default_factory=list)
    spacing = 1.0  # each unit stands for itself alone, unlike those of a `Sample`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cohort_of), int(self.n_pre[0])

    @property
    def data_names(self) -> tuple[str, ...]:
        """Of the outcome and the covariates."""
        return (OUTCOME, *(name for name in self.arrays if name.startswith(COVARIATE)))

    def with_reading(self, **changes: Any) -> Self:
        """The same panel, read in another way. Kept values go unless they still hold."""
        pieces = self._pieces if set(changes) == {"adjustment"} else []
        return replace(self, reading=replace(self.reading, **changes), _pieces=pieces)

    def with_arrays(self, **arrays: Array) -> Self:
        """The same panel with more arrays. One that is stored makes the passes stream."""
        rows = self.chunk_rows
        if rows is None and (stored := [x for x in arrays.values() if is_stored(x)]):
            rows = chunk_rows(8 * sum(x.shape[1] for x in stored), stored_height(stored[0]), None)
        return replace(self, arrays=self.arrays | arrays, chunk_rows=rows)

    def with_arrays_of(self, slabs: "Slabs") -> "Slabs":
        """What `Sample.with_arrays_of` gives if the sample is the whole panel."""
        return slabs

    def with_weights(self, weights: Array | None) -> Self:
        return self if weights is None else self.with_arrays(**{WEIGHTS: weights})

    def without(self, name: str) -> Self:
        return replace(self, arrays={key: x for key, x in self.arrays.items() if key != name})

    def with_design(self, cohort_of: Host, n_pre: Host) -> Self:
        reading = replace(self.reading, adjustment=None)
        return replace(
            self, cohort_of=cohort_of, n_pre=n_pre, reading=reading, passes=[], _pieces=[]
        )

    def with_incomplete(self, flags: Host) -> Self:
        return replace(self, incomplete=flags, _pieces=[])

    def keeping(self, wanted: bool = True) -> Self:
        """Trade memory for time before many passes, if there is room. A GPU always does."""
        always = self.backend.on_gpu or not self.backend.multiplies_views
        return replace(self, keep=self.may_keep and (wanted or always))

    def in_cache(self) -> Self:
        """With slabs that a CPU's cache holds, for passes that go over each many times."""
        return replace(self, cells=max(window_cells(self.backend, self.cells), self.shape[1]))

    def on_host(self) -> Self:
        """The same panel, computed on the CPU."""
        return replace(self, backend=HOST, keep=False, _pieces=[])

    def fetch(self, rows: Host, stop: int) -> Host:
        """The first ``stop`` outcomes of a few rising rows, on the host."""
        outcome = self.arrays[OUTCOME]
        if self.chunk_rows is not None:
            rows = rows[rows < rows[0] + self.chunk_rows]
            outcome, rows = read_block(outcome, int(rows[0]), int(rows[-1]) + 1), rows - rows[0]
        home = backend_of(outcome)
        with home.scope():
            values = home.cut(outcome, as_slice(rows), 0, stop)
            return to_host(
                home.cast(values, "float32" if float_name(values) == "float32" else home.wide)
            )

    @retried
    def accumulate(
        self,
        task: str,
        visit: Visit,
        shapes: Shapes,
        cohorts: range | None = None,
        *,
        banded: bool = False,
    ) -> dict[str, Host]:
        """Let ``visit`` add each slab's share to totals, which wait for the device only once.

        With ``banded`` it must cope with a `Band` too.
        """
        backend, size = self.backend, sum(math.prod(shape) for shape in shapes.values())
        make_room(backend, 8 * size)
        # Each lane has totals of its own, which together must stay small beside the slabs.
        with open_lanes(min(self.lanes, 1 + self.cells // max(size, 1))) as lanes, backend.scope():
            blocks, totals = zip(*(_zeros(backend, shapes) for _ in range(lanes)), strict=True)
            for _, each_slab in self._chunks(task, cohorts, None, banded):
                each_slab(lambda lane, slab: visit(slab, totals[lane]), lanes)
            for other in blocks[1:]:
                blocks[0][...] += other
            return _cut_up(HOST, np.asarray(to_host(blocks[0]), np.float64), shapes)

    @retried
    def collect(
        self,
        task: str,
        compute: Compute,
        width: int,
        dtype: str,
        *,
        cohorts: range | None = None,
        rows: Host | None = None,
        out: Any = None,
        on_host: bool = False,
    ) -> Native:
        """A row for each unit, or for the rising ``rows``, where the panel lives.

        What ``compute`` returns goes in the last columns, and the rest is NaN.
        """
        home = HOST if on_host or out is not None else backend_of(self.arrays[OUTCOME])
        shape = (self.shape[0] if rows is None else len(rows), width)
        stage = self._stage(shape, dtype) if home is HOST and out is None else None
        wanted, home = dtype, home if stage is None else self.backend
        dtype = home.wide if dtype == "float64" else dtype

        def write(block: Array, _: int, slab: Slab) -> None:
            values = compute(slab)
            with home.current():
                if not home.holds(values):
                    values = home.put(to_host(values))
                home.paste(block, slab.piece.places, home.cast(values, dtype))

        with open_lanes(self.lanes) as lanes, self.backend.scope():
            lanes = lanes if math.prod(self.shape) >= _LANE_CELLS * len(self.n_pre) else 1
            result = stage if out is None else out
            if result is None:
                result = _blank(home, shape, dtype, lanes)
            for span, each_slab in self._chunks(task, cohorts, rows):
                size = (span.stop - span.start, width)
                whole = out is None and size == shape
                block = result if whole else _blank(home, size, dtype, lanes)
                each_slab(partial(write, block), lanes)
                if not whole:
                    with (target := backend_of(result)).current():
                        result[span, :] = target.adopt(block, dtype)
        return result if stage is None else to_host(result).astype(wanted, copy=False)

    @retried
    def gather(self, task: str, compute: Callable[[Slab], T], *, banded: bool = False) -> list[T]:
        """What ``compute`` makes of each slab, which must be small and on the host."""
        with open_lanes(self.lanes) as lanes, self.backend.scope():
            found: list[list[T]] = [[] for _ in range(lanes)]
            for _, each_slab in self._chunks(task, None, None, banded):
                each_slab(lambda lane, slab: found[lane].append(compute(slab)), lanes)
        return [part for lane in found for part in lane]

    def resident(self) -> list[tuple[int, Array]]:
        """Each slab's cohort and untreated cells, all at once, for a panel that fits in memory."""
        parts: list[tuple[int, Array]] = []
        for _, each_slab in self._chunks("Reading", None, None):
            each_slab(lambda _, slab: parts.append((slab.cohort, slab.pre)), 1)
        return parts

    def _stage(self, shape: tuple[int, int], dtype: str) -> Native | None:
        """Room on a GPU for a result that is bound for the host, if it can be spared.

        The result then crosses once, and the host, which is far slower, places no rows.
        """
        backend, is_small = self.backend, math.prod(shape) <= _SMALL_TOTAL
        if not (backend.on_gpu and self.budget.most_cells is None and (is_small or self.may_keep)):
            return None
        size, free = math.prod(shape) * np.dtype(dtype).itemsize, backend.free_bytes()
        working = CELL_BYTES * min(self.cells, math.prod(self.shape))
        if not (is_small if free is None else free >= size + working):
            return None
        try:
            return _blank(backend, shape, backend.wide if dtype == "float64" else dtype, 1)
        except DeviceMemoryError:
            return None

    def _plan(self, start: int, stop: int, wanted: Host | None, cells: int) -> list[Piece]:
        most_rows = slab_rows(self.backend, cells, self.shape, self.reading.dtype)
        apart = None if self.incomplete is None else self.incomplete[start:stop]
        setting = (self.cohort_of[start:stop], most_rows, self.first_row + start, wanted)
        if self.chunk_rows is not None or wanted is not None:
            return plan_pieces(*setting, apart=apart)
        if not self._pieces or self._pieces[0].most_rows != most_rows:
            self._pieces[:] = plan_pieces(*setting, apart=apart)
        return self._pieces

    def _chunks(
        self, task: str, cohorts: range | None, rows: Host | None, banded: bool = False
    ) -> Iterator[tuple[slice, Callable[[Work, int], None]]]:
        """Runs of consecutive rows: where each goes in the output, and a loop over its slabs."""
        self.passes.append(task)
        n_units, backend, budget = self.shape[0], self.backend, self.budget
        cells, working = budget.plan_pass(backend, self.cells, self.shape, self._pieces)
        lasting = self.chunk_rows is None and rows is None and budget.most_cells is None
        shared = {} if self.tables is None else self.tables
        most_rows = band_rows(backend) if banded else 0

        def each_slab(start: int, stop: int, pieces: list[Piece], work: Work, lanes: int) -> None:
            arrays = self.arrays
            if self.chunk_rows is not None and pieces:
                arrays = {name: read_block(x, start, stop) for name, x in arrays.items()}

            def open_slab(piece: Piece, kept: dict[Any, Any]) -> Slab:
                setting = (arrays, int(self.n_pre[piece.cohort]), backend, self.reading, cells)
                return Slab(piece, *setting, kept, shared, budget.uploads)

            def run(lane: int, band: list[Piece]) -> None:
                kept = [dict(piece.kept) if self.keep else {} for piece in band]
                members = list(map(open_slab, band, kept))
                with np.errstate(all="ignore"):  # each thread has its own
                    work(lane, Band(members, self.n_pre) if len(band) > 1 else members[0])
                del members  # what they hold would count against the room to keep anything
                for piece, values in zip(band, kept, strict=True):
                    if not (lasting and hold(backend, piece, self._pieces, working)):
                        piece.note = None
                    elif self.keep:
                        piece.kept = values
                    advance(piece.size)

            run_in_lanes(run, plan_bands(pieces, most_rows), lanes)

        with progress_bar(task, n_units, self.progress) as advance:
            for start in range(0, n_units, self.chunk_rows or n_units):
                stop = min(start + (self.chunk_rows or n_units), n_units)
                span, wanted = slice(start, stop), None
                if rows is not None:
                    span = slice(*np.searchsorted(rows, [start, stop]).tolist())
                    wanted = rows[span] - start
                    if not len(wanted):
                        continue
                pieces = self._plan(start, stop, wanted, cells)
                pieces = [p for p in pieces if cohorts is None or p.cohort in cohorts]
                advance(stop - start - sum(piece.size for piece in pieces))
                yield span, partial(each_slab, start, stop, pieces)


def _cut_up(backend: Backend, block: Native, shapes: Shapes) -> dict[str, Native]:
    """Views of a flat array, one of each shape."""
    edges = pairwise(np.cumsum([0, *map(math.prod, shapes.values())]).tolist())
    return {
        name: backend.xp.reshape(block[start:stop], shape)
        for (name, shape), (start, stop) in zip(shapes.items(), edges, strict=True)
    }


def _zeros(backend: Backend, shapes: Shapes) -> tuple[Native, Totals]:
    """Totals that share one block, which a GPU clears at once and sends back at once."""
    block = backend.full((sum(map(math.prod, shapes.values())),), 0.0, backend.wide)
    return block, _cut_up(backend, block, shapes)


def _blank(home: Backend, shape: tuple[int, int], dtype: str, lanes: int) -> Array:
    """All NaN. Touching a large array's pages first costs as much as a fit, so lanes share it."""
    if lanes == 1 or not home.is_numpy:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        return allocate(home, size, partial(home.full, shape, np.nan, dtype))
    result = np.empty(shape, dtype)
    run_in_lanes(lambda _, part: part.fill(np.nan), np.array_split(result, lanes), lanes)
    return result
