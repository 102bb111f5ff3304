"""Whether the treated units lie within the range of the controls."""

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs
from .._model.pipeline import Solution

_FEWEST_CONTROLS = 10  # the range of fewer is often exceeded by its own width
_OUTSIDE_SHARE, _FAR_SHARE = 0.5, 0.1  # of the treated units
_MARGIN = 0.02  # of the controls' range, so that a tie or a near one is not reported


def _outside(solution: Solution, panels: list[tuple[float, Slabs]]) -> tuple[Host, float, float]:
    """The treated rows that are outside, their share, and the share that is far outside.

    Each panel's units stand for so many.
    """
    design = solution.design
    stop = int(design.n_pre[-1])

    def level(slab: Slab) -> Array:
        return slab.pre @ slab.put((np.arange(slab.n_pre) < stop)[:, None] / stop)

    parts = [x.collect("Comparing levels", level, 1, "float64", on_host=True) for _, x in panels]
    levels = np.concatenate(parts)[:, 0]
    cohort_of = np.concatenate([x.cohort_of for _, x in panels])
    low, high = np.full(design.k, np.inf), np.full(design.k, -np.inf)
    np.minimum.at(low, cohort_of, levels)
    np.maximum.at(high, cohort_of, levels)
    # A cohort's controls are all that adopt later.
    rows = np.flatnonzero(cohort_of > 0)
    later = cohort_of[rows] - 1
    low, high = np.minimum.accumulate(low)[later], np.maximum.accumulate(high)[later]
    beyond = np.maximum(low - levels[rows], levels[rows] - high)
    beyond /= np.maximum(high - low, np.sqrt(solution.model.noise_unit))
    outside = beyond > _MARGIN
    far = (beyond > 1) & (design.heights[later] >= _FEWEST_CONTROLS)
    weights = np.repeat([count for count, _ in panels], [x.shape[0] for _, x in panels])[rows]
    return rows[outside], weights @ outside / weights.sum(), weights @ far / weights.sum()


def find_extrapolation(solution: Solution) -> str | None:
    """What to say if most treated units are outside the controls' levels, or some far outside.

    A level is the mean before the first adoption. A few units just outside are to be expected
    when adoption is random.
    """
    if not solution.plan.overlap_check:
        return None
    # A pilot's controls have a narrower range, so one that is far from a warning spares the pass.
    if (pilot := solution.samples.pilot) is not None:
        _, outside, far = _outside(solution, pilot.strata)
        if outside <= _OUTSIDE_SHARE / 2 and far < _FAR_SHARE / 2:
            return None
    rows, outside, far = _outside(solution, [(1.0, solution.slabs)])
    if outside <= _OUTSIDE_SHARE and far < _FAR_SHARE:
        return None
    return (
        f"Before treatment, the outcomes of {solution.labels.name_units(rows)} lie "
        "outside the controls' range, so their counterfactuals and intervals are extrapolated. If "
        "units differ in size, an outcome per head or in logs may bring them within it."
    )
