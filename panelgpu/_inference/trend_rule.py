"""When ``weight_trend="auto"`` adds the trend."""

from dataclasses import dataclass

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import CLUSTERS, Slab
from .._data.slabs import Slabs
from .._forecast.fitted import Fitted
from .averages import estimate_sums, sum_overall
from .credibility import Credibility, measure_credibility
from .noise import NoiseRatio
from .placebo import Placebo
from .sums import Sums
from .weight_bias import Finding


@dataclass(frozen=True, eq=False, kw_only=True)
class _FixedRatio(NoiseRatio):
    """The controls' errors as they are, and each treated unit's credibility over theirs."""

    credibility: Credibility
    of_controls: Host  # k

    def of_treated(self, slab: Slab) -> Array:
        return self.credibility(slab) / float(self.of_controls[slab.cohort])


class _Judge(Placebo):
    def noise_of(self, sums: Sums) -> NoiseRatio:
        assert sums.sizes is not None
        model, periods = self.model, np.arange(sums.cells.shape[2])
        credibility = measure_credibility(sums.slabs, model, sums.sizes)
        last = np.max(np.where(sums.cells[0] > 0, periods, 0), axis=1)
        of_controls = credibility.of_controls[model.corner_of[last]]
        return _FixedRatio(
            self.forecast,
            model.corner_noise,
            None,
            np.inf,
            credibility=credibility,
            of_controls=of_controls,
        )


def find_weight_bias(fitted: Fitted, slabs: Slabs) -> tuple[bool, Finding | None]:
    """Whether the never treated can show a bias in the overall mean, and what they show.

    It is judged by a placebo variance without clusters, so that neither they nor ``se`` change
    an estimate.
    """
    if (sums := sum_overall(fitted, slabs.without(CLUSTERS))).sizes is None:
        return False, None
    if sums.n_units[0] == 1:
        return True, None
    return True, estimate_sums(_Judge(fitted), sums, False, False)[1]
