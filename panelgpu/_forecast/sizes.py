"""A unit's size, its typical weight, as a trait."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array
from .._data.slab import WEIGHTS, Slab
from .._data.slabs import Slabs

SHARED_BY = 3  # units at each end of the range of sizes, so that no one of them sets a slope
ROUNDING = 1e-4  # relative differences that float32 sums cannot be trusted with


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
        """2 x n: g = log((size + mean) / (2 mean)), and 1."""
        excess, known = self._read(slab)
        return slab.xp.stack([slab.xp.log1p(excess / 2), known])

    def instruments(self, slab: Slab) -> Array:
        """2 x n: the size and 1, for the never treated, who alone measure a trend."""
        return slab.xp.stack(self._read(slab)) * float(slab.cohort == 0)


def _mean_weight(slab: Slab) -> Array:
    """Of each unit's positive weights, as zeros may only be selecting periods."""
    xp, weights = slab.xp, slab.cut(WEIGHTS, 0, slab.n_periods)
    usable = xp.isfinite(weights) & (weights > 0)
    total = xp.sum(xp.where(usable, weights, xp.zeros_like(weights)), axis=1)
    count = slab.wide(xp.count_nonzero(usable, axis=1))
    # 0 / 0 marks a unit that has no weight at all.
    return (total / (count + slab.wide((count == 0) & xp.any(weights == 0, axis=1))))[:, None]


def read_sizes(
    slabs: Slabs, name: str = "sizes of the average", selections: bool = True
) -> tuple[Slabs, Sizes | None]:
    """Add sizes to the slabs, if they carry weights that differ among the never treated.

    Weights that are 0 or one other value only select units. They count if ``selections`` do.
    """
    if WEIGHTS not in slabs.arrays:
        return slabs, None
    values = slabs.arrays[WEIGHTS]
    if values.shape[1] > 1:
        values = slabs.collect("Reading weights", _mean_weight, 1, "float64", on_host=True)
    known = values[(slabs.cohort_of == 0) & np.isfinite(values[:, 0]) & (values[:, 0] >= 0), 0]
    if len(known) < 2 * SHARED_BY:
        return slabs, None
    known, ends = known.astype(np.float64, copy=False), [SHARED_BY - 1, len(known) - SHARED_BY]
    known.partition(ends)
    low, high = known[ends].tolist()
    least = low if selections or low else known[known > 0].min(initial=high)
    if high <= least * (1 + ROUNDING):
        return slabs, None
    mean = float(np.clip(known, low, high, out=known).mean())
    return slabs.with_arrays(**{name: values}), Sizes(name, low, high, mean)
