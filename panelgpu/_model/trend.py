"""A trend by weight: the part of a forecast that follows a unit's size, its typical weight.

The factors count every unit alike, so they can miss a path that only the few heavy units take.
That hardly matters to a cell, but a weighted average rests on those units.
"""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab


@dataclass(frozen=True)
class Sizes:
    """How to read the N x 1 array of sizes that the slabs carry under ``name``."""

    name: str
    low: float  # sizes are held within the never treated's range, so nothing is extrapolated
    high: float
    mean: float  # of the never treated

    def _read(self, slab: Slab) -> tuple[Array, Array]:
        """Size over the mean less 1, and 1. Both are 0 for a unit without a size."""

        def make() -> tuple[Array, Array]:
            xp, size = slab.xp, slab.cut(self.name, 0, 1)[:, 0]
            zero, known = xp.zeros_like(size), xp.isfinite(size) & (size >= 0)
            held = xp.minimum(xp.maximum(size, zero + self.low), zero + self.high)
            return slab.real(xp.where(known, held / self.mean - 1, zero)), slab.real(known)

        return slab.once(self.name, make)

    def terms(self, slab: Slab) -> Array:
        """2 x n: what the trend is linear in, log((size + mean) / (2 mean)) and 1."""
        excess, known = self._read(slab)
        return slab.xp.stack([slab.xp.log1p(excess / 2), known])

    def instruments(self, slab: Slab) -> Array:
        """2 x n: the size and 1, for the never treated, who alone measure the trend."""
        return slab.xp.stack(self._read(slab)) * float(slab.cohort == 0)

    def products(self, slab: Slab) -> Array:
        """4 x n: each instrument times each term."""
        pairs = self.instruments(slab)[:, None, :] * self.terms(slab)[None, :, :]
        return slab.xp.reshape(pairs, (4, slab.size))


@dataclass(frozen=True, eq=False)
class Trend:
    """A slope on size for each cohort and period, and how it depends on the controls."""

    sizes: Sizes
    slope: Host  # k x T: of forecast errors, and before adoption of in-sample residuals
    contrast: Host  # T x 2: times a unit's terms, how far it lies from the mean control
    influence: Host  # k x T x (p + 2): times a control's features and instruments
    leverage: Host  # k x T x 4: times a control's products

    @property
    def coefficients(self) -> Host:
        """k x T x 2, to multiply a unit's terms."""
        return self.slope[:, :, None] * self.contrast

    def forecast(self, slab: Slab, periods: Host | slice) -> Array:
        # Residuals before adoption are centred on the whole corner: its last period's controls.
        centres = np.maximum(np.arange(slab.n_periods)[periods], slab.n_pre - 1)
        line = self.slope[slab.cohort, periods, None] * self.contrast[centres]
        return self.sizes.terms(slab).T @ slab.put(line.T)

    def reach(self, terms: Host) -> Host:
        """k x T: how far weighted sums move with the slope, from their k x T x 2 sums of terms."""
        return np.vecdot(terms, self.contrast)

    def widen(self, inverse: Host) -> Host:
        """Extend (U1'U1)^-1 to map features and terms to weights on features and instruments."""
        wide = np.pad(inverse, ((0, 0), (0, 0), (0, 2), (0, 2)))
        wide[:, :, -2:] = self.contrast[:, :, None] * self.influence[:, :, None]
        return wide
