"""Find very many forecast errors in float32, where only variances come of them."""

import numpy as np

from .._data.backend import Host
from .._data.sizing import LONGEST_SUM
from .._data.slab import OUTCOME, SUBGROUPS, WEIGHTS
from .._data.slabs import Slabs
from .._data.strata import Sample
from .._model.pipeline import Solution

_MANY_ERRORS = 2**27  # fewer take a fraction of a second in any float
_ERRORS_A_CELL = 4  # with fewer, converting the panel costs what it saves
_MARGIN = 1e3  # residuals over their rounding error, as a float32 fit must have
_NOISE_RANGE = (1e-12, 1e12)  # of a variance whose products stay far from float32's limits


def for_variances(source: Slabs | Sample, solution: Solution, wanted: Host) -> Slabs | Sample:
    """``source`` read in float32, if the ``wanted`` k x T cells' errors are many and it is safe.

    Slabs that are streamed or kept stay as they are, as do those with more than outcomes to read.
    """
    if isinstance(source, Sample) or source.keep or not source.may_keep:
        return source
    design, corners, reading = solution.design, solution.blocks.corners, source.reading
    is_plain = (
        set(source.arrays) <= {OUTCOME, WEIGHTS, SUBGROUPS}
        and reading.adjustment is None
        and reading.level is None
    )
    is_safe = (
        not source.backend.rounds_float32()
        and design.shape[1] <= LONGEST_SUM
        and _NOISE_RANGE[0] < solution.model.noise_unit < _NOISE_RANGE[1]
        and np.all(corners.residual >= _MARGIN * np.finfo("float32").eps * corners.energy)
    )
    n_errors = wanted.sum(axis=0) @ design.heights[design.corner_of]
    is_many = n_errors >= max(_MANY_ERRORS, _ERRORS_A_CELL * design.sizes @ design.n_pre)
    return source.with_reading(dtype="float32") if is_plain and is_safe and is_many else source
