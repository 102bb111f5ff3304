"""A stratified sample of a panel's units, which stands in for it in passes that add up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .backend import Host
from .design import Design
from .slabs import Shapes, Slabs, Visit


@dataclass(frozen=True, eq=False)
class Sample:
    """Small panels, in each of which a unit stands for the same number of units."""

    strata: list[tuple[float, Slabs]]
    spacing: float  # the units that a typical one stands for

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
