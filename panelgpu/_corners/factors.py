"""What every route returns."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import Reading

Grams = dict[int, Host]  # for some rising corners, the products of their [1, values]


class NotFinite(Exception):
    """A pass met NaN or infinity. The caller finds out where, and says so."""


@dataclass(frozen=True, eq=False)
class Corners:
    """The leading right singular vectors of each corner, padded with zeros to T periods.

    A corner is its slabs' values less ``origin``, and with fixed effects less its row means too.
    """

    fixed_effects: bool
    vectors: Host  # k x rank x T
    values: Host  # k x rank
    residual: Host  # k: the sum of squares that the vectors leave
    origin: Host  # k x T
    energy: Host  # k: the sum of squares that was multiplied; rounding errors scale with it
    floor: Host  # k: singular values below this cannot be told from 0
    route: str
    converged: bool = True
    error: float = 0.0  # of an iteration, in standard errors
    settled: float = np.inf  # leading vectors that an iteration took to its tolerance
    grams: Grams = field(default_factory=dict)  # those that the route made

    @property
    def rank(self) -> int:
        return self.values.shape[1]

    @property
    def available(self) -> Host:
        """How many factors each corner really has."""
        return np.sum(self.values > self.floor[:, None], axis=1)

    def residuals(self) -> Host:
        """k x (rank + 1): the sum of squares left at each rank."""
        parts = np.concatenate([self.residual[:, None], self.values[:, ::-1] ** 2], axis=1)
        return parts.cumsum(axis=1)[:, ::-1]

    def truncated(self, rank: int) -> Self:
        return replace(
            self,
            vectors=self.vectors[:, :rank],
            values=self.values[:, :rank],
            residual=self.residuals()[:, rank],
        )

    def basis(self, design: Design) -> Host:
        """k x (q + 1) x T. The rows are the constant (with fixed effects), the vectors and 0."""
        first = int(self.fixed_effects)
        basis = np.zeros((design.k, first + self.rank + 1, design.shape[1]))
        basis[:, first:-1] = self.vectors * (self.values > self.floor[:, None])[:, :, None]
        if first:
            basis[:, 0] = constants(design)
            # Any trace of the constant in a vector would be multiplied by the units' levels.
            basis[:, 1:] -= (basis[:, 1:] @ basis[:, :1].mT) * basis[:, :1]
        return basis


def constants(design: Design) -> Host:
    """k x T: the constant vector of length 1 over each corner's periods."""
    return ~design.treated / np.sqrt(design.n_pre)[:, None]


def origins(design: Design, sums: Host, reading: Reading, fixed_effects: bool) -> Host:
    """Column means with fixed effects. Without, whatever puts the level back."""
    if fixed_effects:
        return sums / design.heights[:, None] * ~design.treated
    if reading.level is None:
        return np.zeros_like(sums)
    return -reading.level * ~design.treated


def orthonormal_in_order(vectors: Host) -> Host:
    """Gram-Schmidt in place. Rounding leaves a trace of the large factors in the small ones."""
    for a in range(vectors.shape[1]):
        vector, earlier = vectors[:, a : a + 1], vectors[:, :a]
        vector -= (vector @ earlier.mT) @ earlier
        length = np.sqrt(np.vecdot(vector, vector))[:, :, None]
        vector /= np.where(length > 0, length, 1.0)
    return vectors


def squared_floor(energy: Host, shifted: Host, dtype: str) -> Host:
    """The smallest singular value that survives in products of a corner with itself."""
    # float32's errors come from the slabs' products alone and average out over them.
    # float64's also come from the eigensolver, and get a margin.
    return np.sqrt(np.finfo(dtype).eps * energy + 100 * np.finfo(float).eps * (energy + shifted))


def spare_cells(design: Design, columns: int | Host) -> Host:
    """Degrees of freedom that each corner has left after fitting ``columns`` factors."""
    return np.maximum(design.heights - columns, 0) * np.maximum(design.n_pre - columns, 0)
