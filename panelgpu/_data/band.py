"""A band: small slabs of neighbouring cohorts, joined so that they share their array calls."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from .backend import Array, Host
from .slab import COVARIATE, OUTCOME, Piece, Slab


class Band(Slab):
    """It has the periods of its latest adopters. The others' cells are 0 from their adoption on."""

    def __init__(self, members: list[Slab], n_pre: Host) -> None:
        first, rows = members[0], np.r_[tuple(member.piece.rows for member in members)]
        piece = Piece(
            first.cohort, rows, rows, len(rows), first.piece.most_rows, first.piece.first_row
        )
        setting = (first.arrays, first.n_pre, first.backend, first.reading, first.cells)
        super().__init__(piece, *setting, {}, first._shared, first._uploads)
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

    def _join(self, parts: list[Array]) -> Array:
        """The members' rows one after the other, with 0 or False from their adoption on."""
        shape, start = (self.size, self.n_pre), 0
        joined = self.xp.zeros(shape, dtype=parts[0].dtype, device=self.backend.device)
        for part in parts:
            joined[start : start + part.shape[0], : part.shape[1]] = part
            start += part.shape[0]
        return joined

    def read(self, name: str, start: int, stop: int) -> Array:
        if name != OUTCOME and not name.startswith(COVARIATE):
            return super().read(name, start, stop)

        def join() -> Array:
            return self._join([member.read(name, 0, member.n_pre) for member in self.members])

        return self.remember(name, join)[:, start:stop]

    def fetch(self, name: str, chosen: Host) -> Host:
        values, start = np.zeros((len(chosen), self.n_pre), self.reading.dtype), 0
        for member in self.members:
            first, last = np.searchsorted(chosen, [start, start + member.size])
            values[first:last, : member.n_pre] = member.fetch(name, chosen[first:last] - start)
            start += member.size
        return values

    def own_products(self, tables: Host, values: Array) -> Array:
        parts = [x.own_products(tables, part[: x.n_pre, :].T) for x, part in self.split(values.T)]
        return self.xp.concat(parts, axis=1)

    def _clean(self) -> tuple[Array, Array | None]:
        if self.reading.adjustment is None:
            return super()._clean()

        def join() -> tuple[Array, Array | None]:
            values, seen = zip(*(member._clean() for member in self.members), strict=True)
            if all(mask is None for mask in seen):
                return self._join(list(values)), None
            masks = [
                self.xp.ones_like(x, dtype=self.xp.bool) if mask is None else mask
                for x, mask in zip(values, seen, strict=True)
            ]
            return self._join(list(values)), self._join(masks)

        return self.once("clean", join)

    @cached_property
    def _membership(self) -> Array:
        """m x n: 1 where a unit is in a cohort."""
        edges = self.index(np.cumsum([0, *self.sizes])[:, None])
        after = self.real(self.xp.arange(self.size, device=self.backend.device) >= edges)
        return after[:-1, :] - after[1:, :]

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
