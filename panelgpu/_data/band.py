"""A band: small slabs of neighbouring cohorts, joined so that they share their array calls."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from .backend import Array, Host, backend_of
from .slab import COVARIATE, OUTCOME, Piece, Slab


class Band(Slab):
    """It has the periods of its latest adopters. The others' cells are 0 from their adoption on."""

    def __init__(self, members: list[Slab], n_pre: Host) -> None:
        first, rows = members[0], np.r_[tuple(member.piece.rows for member in members)]
        piece = Piece(
            first.cohort, rows, rows, len(rows), first.piece.most_rows, first.piece.first_row
        )
        setting = (first.arrays, first.n_pre, first.backend, first.reading, first.cells)
        # What it keeps between passes lives with its first member.
        size, kept = first._kept.get("band", (0, {}))
        kept = dict(kept) if size == len(rows) else {}
        first._kept["band"] = len(rows), kept
        super().__init__(piece, *setting, kept, first._shared, first._uploads)
        self.cohorts, self._members = slice(first.cohort, members[-1].cohort + 1), members
        self.ends = n_pre[self.cohorts]
        self.sizes = np.zeros(len(self.ends), np.int64)
        for member in members:
            self.sizes[member.cohort - self.cohort] += member.size

    @property
    def members(self) -> list[Slab]:
        return self._members

    @cached_property
    def untreated(self) -> Array:
        ends = self.index(np.repeat(self.ends, self.sizes)[:, None])
        return self.index(np.arange(self.n_pre)) < ends

    def read(self, name: str, start: int, stop: int) -> Array:
        if name != OUTCOME and not name.startswith(COVARIATE):
            return super().read(name, start, stop)

        def join() -> Array:
            if backend_of(self.arrays[name]).on_gpu:  # one gather, and not one a cohort
                values = Slab.read(self.forgetful(), name, 0, self.n_pre)
                return self.xp.where(self.untreated, values, self.zeros())
            values, row = self.zeros(self.size, self.n_pre), 0
            for x in self.members:
                values[row : row + x.size, : x.n_pre] = x.read(name, 0, x.n_pre)
                row += x.size
            return values

        return self.remember(name, join)[:, start:stop]

    def fetch(self, name: str, chosen: Host) -> Host:
        if backend_of(self.arrays[name]).on_gpu:  # one transfer, and not one a cohort
            ends = np.repeat(self.ends, self.sizes)[chosen, None]
            return np.where(np.arange(self.n_pre) < ends, super().fetch(name, chosen), 0)
        values, start = np.zeros((len(chosen), self.n_pre), self.reading.dtype), 0
        for member in self.members:
            first, last = np.searchsorted(chosen, [start, start + member.size])
            values[first:last, : member.n_pre] = member.fetch(name, chosen[first:last] - start)
            start += member.size
        return values

    def own_products(self, tables: Array, values: Array) -> Array:
        xp, shape = self.xp, (len(self.ends), tables.shape[1], self.size)
        if self.backend.on_gpu and np.prod(shape) <= self.cells:  # more work, in fewer launches
            every = xp.reshape(tables[self.cohorts, :, : values.shape[1]], (-1, values.shape[1]))
            return xp.sum(
                xp.reshape(every @ values.T, shape) * self._membership[:, None, :], axis=0
            )
        return xp.concat(
            [x.own_products(tables, part.T) for x, part in self.split(values.T)], axis=1
        )

    def _set_clean(self, values: Array, seen: Array | None) -> None:
        """The members get their parts, so that a pass without bands need not clean them again."""
        xp, backend, start = self.xp, self.backend, 0
        values = xp.where(self.untreated, values, self.zeros())
        for member in self.members:
            cells = slice(start, start := start + member.size), slice(member.n_pre)
            mask = None if seen is None else seen[cells]
            is_complete = mask is None or (not backend.on_gpu and bool(xp.all(mask)))
            own = backend.adopt(values[cells], self.reading.dtype)
            member._set_clean(own, None if is_complete else mask)
        super()._set_clean(values, None if all(x.is_complete for x in self.members) else seen)

    @property
    def _membership(self) -> Array:
        """m x n: 1 where a unit is in a cohort."""

        def make() -> Array:
            edges = self.index(np.cumsum([0, *self.sizes])[:, None])
            before = self.real(self.index(np.arange(self.size)) < edges)
            return before[1:, :] - before[:-1, :]

        return self.once("membership", make)

    def split(self, values: Array) -> list[tuple[Slab, Array]]:
        edges = np.cumsum([0, *(member.size for member in self.members)]).tolist()
        parts = [values[..., start:stop] for start, stop in pairwise(edges)]
        return list(zip(self.members, parts, strict=True))

    def by_cohort(self, values: Array) -> Array:
        sums = self.xp.reshape(values, (-1, self.size)) @ self._membership.T
        return self.xp.reshape(sums, (*values.shape[:-1], len(self.ends)))

    def by_unit(self, table: Host) -> Array:
        return self.put(table) @ self._membership


def plan_bands(pieces: list[Piece], most_rows: int) -> list[list[Piece]]:
    """Runs of pieces with at most so many rows in all. The never treated stay apart."""
    bands: list[list[Piece]] = []
    room = 0
    for piece in pieces:
        if piece.size > room:
            bands.append([])
            room = min(most_rows, piece.most_rows) if piece.cohort else 0
        bands[-1].append(piece)
        room -= piece.size
    return bands
