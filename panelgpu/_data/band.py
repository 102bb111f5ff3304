"""A band: small slabs of neighbouring cohorts, joined so that they share their array calls."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from .backend import Array, Host
from .slab import Piece, Slab


class Band(Slab):
    """It has the periods of its latest adopters. The others' cells are 0 from their adoption on."""

    def __init__(self, members: list[Slab], n_pre: Host) -> None:
        first, rows = members[0], np.r_[tuple(member.piece.rows for member in members)]
        piece = Piece(first.cohort, rows, rows, len(rows), first.piece.most_rows)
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
    def pre(self) -> Array:
        values, start = self.zeros(self.size, self.n_pre), 0
        for member in self.members:
            values[start : start + member.size, : member.n_pre] = member.pre
            start += member.size
        return values

    @property
    def observed(self) -> None:
        return None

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
