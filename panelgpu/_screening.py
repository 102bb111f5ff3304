"""Two faults of the data that a fit would absorb in silence: far cells, and copied controls.

Both are first looked for in a small sample of rows. Only on a sign of one is more work done.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._data.array import Native
from ._data.backend import Host, is_stored, to_host
from ._data.slab import CLUSTERS, OUTCOME
from ._data.slabs import Slabs
from ._data.storage import read_rows, stored_height
from ._errors import Labels, PanelError, held_warnings, listing
from ._fit import Fit

_SAMPLE_CELLS, _BLOCK_CELLS = 2**14, 2**17
# With this many times sqrt(N) rows drawn, a tenth of copies gives about 6 pairs of them.
_BIRTHDAY = 8
_FEW = 0.2  # of the cells, on either side of the median
_FAR = 4.0  # times as far from the median as any other cell on that side
_FEWEST_VALUES = 20  # to give a scale, where most cells hold one value such as 0
_COPIES = 0.05  # of the controls; fewer change a standard error by under 5%
_FEWEST_COPIES = 3  # in a small panel of counts, one or two come by chance


def screen(
    fit: Fit, slabs: Slabs, labels: Labels, refit: Callable[[Any], Fit], whole: bool
) -> list[str]:
    """Warnings about the outcome. ``refit`` fits the same model to another one.

    With ``whole``, treated cells are searched too, and all rows of a NumPy array or a memory map.
    Without it, a file that is read in pieces is not searched, so that it is read only once.
    """
    (n_units, n_periods), outcome = slabs.shape, slabs.arrays[OUTCOME]
    in_pieces = is_stored(outcome) and (slabs.chunk_rows or n_units) < n_units
    if in_pieces and not whole:
        return []
    size = max(_SAMPLE_CELLS // n_periods, int(_BIRTHDAY * n_units**0.5))
    rows = np.arange(min(size, n_units))
    if size < n_units and not in_pieces:
        rows = np.unique(np.random.default_rng(0).integers(n_units, size=size))
    try:
        # Of a Dask array, `fetch` gives only the rows that are in the first chunk.
        sample = outcome[rows] if isinstance(outcome, np.ndarray) else slabs.fetch(rows, n_periods)
        rows, reader = rows[: len(sample)], _Reader(outcome, fit.adoption, whole)
        sample = reader.shown(np.asarray(sample, np.float64), rows)
        clusters = slabs.arrays.get(CLUSTERS)
        with np.errstate(all="ignore"):
            found = (
                _far_cells(reader, sample, fit, refit, labels),
                _copied_controls(reader, sample, rows, clusters, labels),
            )
    except PanelError:  # stored cells that the fit did not need are absent; an average will say so
        return []
    return [message for message in found if message]


@dataclass(frozen=True, eq=False)
class _Reader:
    """The outcome on the host, with NaN in the cells that are not searched."""

    outcome: Native
    adoption: Host
    whole: bool

    def treated(self, rows: Host | slice) -> Host:
        return np.arange(self.outcome.shape[1]) >= self.adoption[rows, None]

    def shown(self, values: Host, rows: Host | slice) -> Host:
        return values if self.whole else np.where(self.treated(rows), np.nan, values)

    def read(self, rows: slice) -> Host:
        return np.asarray(to_host(read_rows(self.outcome, rows.start, rows.stop)), np.float64)

    def blocks(self) -> Iterator[tuple[slice, Host]]:
        n_units, n_periods = self.outcome.shape
        height = getattr(self.outcome, "chunksize", [stored_height(self.outcome)])[0]
        step = height * max(_BLOCK_CELLS // (n_periods * height), 1)
        for start in range(0, n_units, step):
            rows = slice(start, min(start + step, n_units))
            yield rows, self.shown(self.read(rows), rows)


def _last_ordinary(tail: Host, median: float, spread: float) -> float:
    """The greatest of the rising values ``tail`` that lies before a jump to far ones."""
    distance = np.maximum(tail[:-1] - median, spread)
    has_scale = (spread > 0) | (np.arange(len(distance)) >= _FEWEST_VALUES)
    jumps = np.flatnonzero((tail[1:] - median > _FAR * distance) & has_scale)
    return float(tail[jumps[0] if jumps.size else -1])


def _bounds(low: Host, high: Host, median: float, spread: float) -> tuple[float, float]:
    """The range of the ordinary values, given the distinct values of each tail in rising order."""
    least = -_last_ordinary(-low[::-1], -median, spread)
    # In an outcome that is otherwise never negative, -9 or -999 is far however wide the range.
    if least == low[0] and len(low) > 1 and low[0] <= -9 and low[0] % 1 == 0 and low[1] >= 0:
        least = low[1]
    return least, _last_ordinary(high, median, spread)


@dataclass(frozen=True, eq=False)
class _Cleaned:
    """The outcome with NaN in its far cells, read in pieces like a stored array."""

    reader: _Reader
    bounds: tuple[float, float]
    codes: Host  # far values that occur more than once
    shocks: Host  # 2 x T, untreated and treated: most such cells of the period are out of bounds

    dtype, chunks = np.dtype("float64"), None
    shape = property(lambda self: tuple(self.reader.outcome.shape))

    def far(self, values: Host, rows: slice) -> Host:
        """Out of bounds, but not as most of the unit's or the period's cells of that kind are.

        Those are a large unit, a large effect or a common shock, unless they repeat one number.
        """
        outside = (values < self.bounds[0]) | (values > self.bounds[1])
        treated, seen = self.reader.treated(rows), ~np.isnan(values)
        usual = np.where(treated, self.shocks[1], self.shocks[0])
        for kind in (treated & seen, ~treated & seen):
            usual |= kind & (2 * (outside & kind).sum(axis=1) > kind.sum(axis=1))[:, None]
        return outside & (~usual | np.isin(values, self.codes))

    def __getitem__(self, key: tuple[slice, slice]) -> Host:
        values = self.reader.read(key[0])
        return np.where(self.far(self.reader.shown(values, key[0]), key[0]), np.nan, values)


def _find_far(reader: _Reader, sample: Host) -> _Cleaned | None:
    """Find the bounds on the sample, and then on all values that lie beyond the sample's."""
    values = sample[:: max(sample.size // _SAMPLE_CELLS, 1)].ravel()
    values = np.sort(values[np.isfinite(values)])
    if not (n := len(values)):
        return None
    median, few = values[n // 2], int(_FEW * n) + 1
    spread = values[-few] - values[few - 1]
    low, high = _bounds(np.unique(values[:few]), np.unique(values[-few:]), median, spread)
    beyond = [sample[(sample < low) | (sample > high)]]
    if reader.whole and isinstance(reader.outcome, np.ndarray):
        beyond = [part for _, x in reader.blocks() for part in (x[x < low], x[x > high])]
    tails = np.unique(np.concatenate([[low, high], *beyond]))
    low, high = _bounds(tails[tails <= low], tails[tails >= high], median, spread)
    if (low, high) == (tails[0], tails[-1]):
        return None
    counts, outliers = np.zeros((2, 2, sample.shape[1])), []
    for rows, x in reader.blocks():
        outside, treated = (x < low) | (x > high), reader.treated(rows)
        for count, kind in zip(counts, (~treated, treated), strict=True):
            count += (outside & kind).sum(axis=0), (~np.isnan(x) & kind).sum(axis=0)
        outliers.append(x[outside])
    distinct, repeats = np.unique(np.concatenate(outliers), return_counts=True)
    shocks = (2 * counts[:, 0] > counts[:, 1]) & (counts[:, 1] > 1)
    return _Cleaned(reader, (low, high), distinct[repeats > 1], shocks)


def _far_cells(
    reader: _Reader, sample: Host, fit: Fit, refit: Callable[[Any], Fit], labels: Labels
) -> str | None:
    """Name the far cells if, without them, the ATT moves by a standard error or that halves."""
    if (cleaned := _find_far(reader, sample)) is None:
        return None
    n_far = 0
    named: list[str] = []
    for rows, values in reader.blocks():
        cells = np.argwhere(cleaned.far(values, rows))
        n_far += len(cells)
        named += [
            f"{values[i, t]:,.6g} for {labels.name_units([rows.start + i])} in "
            f"{labels.name_periods([t])}"
            for i, t in cells[: 5 - len(named)]
        ]
    if not n_far:
        return None
    try:
        with held_warnings():
            att, without = fit.att(), refit(cleaned).att()
    except PanelError:
        change = ""
    else:
        moved = abs(att.estimate - without.estimate)
        if not max(moved, att.std_error / 2) > without.std_error:
            return None
        change = (
            f" With these cells missing, the unweighted ATT is {without.estimate:,.4g} (standard "
            f"error {without.std_error:,.3g}), not {att.estimate:,.4g} ({att.std_error:,.3g})."
        )
    return (
        f"The outcome is far from all other values in {n_far:,} cell{'s' * (n_far > 1)}: "
        f"{listing(named, n_far)}.{change} If such a value is an error or a code for missing, "
        "make it NaN or blank."
    )


def _fingerprints(values: Host) -> Host:
    """2 x n hashes, of the first half of each row and of all of it; 0 if a half is constant."""
    bits, half = np.nan_to_num(values, nan=np.pi).view(np.uint64), values.shape[1] // 2
    odd = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64) * 2 + 1
    terms = (bits ^ (bits >> 32)) * odd
    varies = [np.fmax.reduce(x, 1) > np.fmin.reduce(x, 1) for x in np.split(values, [half], 1)]
    return np.stack([terms[:, :half].sum(axis=1), terms.sum(axis=1)]) * (varies[0] & varies[1])


def _copies(hashes: Host, rows: Host, clusters: Host | None) -> Host:
    """The rows that repeat an earlier one, outside its cluster, unless they do so by chance.

    Rows of small counts can agree by chance, but then far more pairs agree in the first half alone.
    """
    keep = np.flatnonzero(hashes[1])
    if clusters is not None:
        keys = hashes[1, keep] + clusters[rows[keep], 0].astype(np.uint64)
        keep = np.sort(keep[np.unique(keys, return_index=True)[1]])
    halves = np.unique(hashes[0, keep], return_counts=True)[1]
    _, first, wholes = np.unique(hashes[1, keep], return_index=True, return_counts=True)
    by_chance = halves @ (halves - 1) > 2 * wholes @ (wholes - 1)
    return rows[:0] if by_chance else np.delete(rows[keep], first)


def _copied_controls(
    reader: _Reader, sample: Host, rows: Host, clusters: Host | None, labels: Labels
) -> str | None:
    never = reader.adoption >= sample.shape[1]
    # One column tells most rows apart, at a fraction of the cost of hashing them.
    last = np.sort(sample[never[rows], -1])
    if not (np.diff(last) == 0).any():
        return None
    if not _copies(_fingerprints(sample[never[rows]]), rows[never[rows]], clusters).size:
        return None
    hashes = np.hstack([_fingerprints(values[never[part]]) for part, values in reader.blocks()])
    copies = _copies(hashes, np.flatnonzero(never), clusters)
    if len(copies) < max(_COPIES * never.sum(), _FEWEST_COPIES):
        return None
    return (
        f"{len(copies):,} of the {never.sum():,} never-treated units are identical copies of "
        f"others ({labels.name_units(copies)}), as after matching with replacement. They count as "
        "independent, so the intervals are too narrow. Keep one of each, or put the copies of a "
        "unit in one cluster."
    )
