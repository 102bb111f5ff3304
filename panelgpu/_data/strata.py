"""A stratified sample of a panel's units, which stands in for it in passes that add up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .array import Native
from .backend import Host, backend_of, is_lazy, is_stored, to_host
from .design import Design
from .gaps import with_checked_reads
from .sizing import chunk_rows
from .slabs import Shapes, Slabs, Visit
from .storage import read_block, stored_height


@dataclass(frozen=True, eq=False)
class Sample:
    """Small panels, in each of which a unit stands for the same number of units."""

    strata: list[tuple[float, Slabs]]
    rows: list[Host]  # of each stratum's units in the whole panel
    spacing: float  # the units that a typical one stands for

    def with_arrays_of(self, slabs: Slabs) -> "Sample":
        """The same units, read as ``slabs`` are, with their rows of every array that those carry.

        Of the outcome and the covariates, a sample holds the untreated cells alone.
        """
        union, names = np.sort(np.concatenate(self.rows)), slabs.data_names
        others = {
            name: take_rows(x, union) for name, x in slabs.arrays.items() if name not in names
        }
        strata = []
        for (count, stratum), rows in zip(self.strata, self.rows, strict=True):
            arrays = {name: stratum.arrays[name] for name in names}
            arrays |= {
                name: take_rows(x, np.searchsorted(union, rows)) for name, x in others.items()
            }
            if stratum.reading is not slabs.reading:
                stratum = stratum.with_reading(**vars(slabs.reading))
            strata.append((count, replace(stratum, arrays=arrays, reading=slabs.reading)))
        return replace(self, strata=strata)

    def moved(self, design: Design, earlier: Design) -> "Sample":
        """The same units when ``design`` gives way to one that may join or drop its cohorts."""
        cohort = np.empty(design.k, earlier.cohort_of.dtype)
        cohort[design.cohort_of] = earlier.cohort_of
        strata = [(n, x.with_design(cohort[x.cohort_of], earlier.n_pre)) for n, x in self.strata]
        return replace(self, strata=strata)

    def accumulate(
        self,
        task: str,
        visit: Visit,
        shapes: Shapes,
        cohorts: range | None = None,
        *,
        banded: bool = False,
    ) -> dict[str, Host]:
        """The Horvitz-Thompson estimate of what `Slabs.accumulate` would give."""
        totals: dict[str, Host] = {}
        tables: dict[Any, Any] = {}
        for count, stratum in self.strata:
            slabs = replace(stratum, tables=tables)
            for name, part in slabs.accumulate(task, visit, shapes, cohorts, banded=banded).items():
                totals[name] = totals.get(name, 0.0) + count * part
        return totals


@dataclass(frozen=True, eq=False)
class Samples:
    """Either is None if all units must stand in its place."""

    pilot: Sample | None  # a few thousand units, for choices
    main: Sample | None  # a few ten thousand, for variances

    def moved(self, design: Design, earlier: Design) -> "Samples":
        return Samples(*(x and x.moved(design, earlier) for x in (self.pilot, self.main)))

    def with_arrays_of(self, slabs: Slabs) -> "Samples":
        return Samples(*(x and x.with_arrays_of(slabs) for x in (self.pilot, self.main)))


def lottery(rows: Host) -> Host:
    """A number between 0 and 1 for each row. Multiples of the golden ratio spread most evenly."""
    return (rows + 1) * ((np.sqrt(5) - 1) / 2) % 1


def take_rows(x: Native, rows: Host) -> Native:
    """``x[rows]`` of any array. Those of a stored or a Dask array must rise, and go to the host."""
    if is_lazy(x):
        return to_host(with_checked_reads(x)[rows])
    if not (is_stored(x) or isinstance(x, np.memmap)):
        return backend_of(x).cut(x, rows, 0, x.shape[1])
    # As much is read at a time as is kept, so that a limit which holds the sample holds this too.
    step = chunk_rows(8 * x.shape[1], stored_height(x), 64 * len(rows) * x.shape[1])
    groups = np.split(rows, np.flatnonzero(np.diff(rows // step)) + 1)
    return np.concatenate([read_block(x, int(g[0]), int(g[-1]) + 1)[g - g[0]] for g in groups])
