"""A stratified sample of a panel's units, which stands in for it in passes that add up."""

from dataclasses import dataclass, replace
from typing import Any

from .backend import Host
from .slabs import Shapes, Slabs, Visit


@dataclass(frozen=True, eq=False)
class Sample:
    """Small panels, in each of which a unit stands for the same number of units."""

    strata: list[tuple[float, Slabs]]
    spacing: float  # the units that a typical one stands for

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
