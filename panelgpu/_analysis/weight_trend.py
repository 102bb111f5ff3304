"""When ``weight_trend="auto"`` adds the trend."""

from .._data.slab import CLUSTERS
from .._data.slabs import Slabs
from .._forecast.fitted import Fitted
from .._forecast.sizes import read_sizes
from .._variance.terms import CLEAR
from .averages import all_cells, average, sum_overall
from .findings import WeightBias, bias_by_weight
from .placebo import Placebo


def find_weight_bias(fitted: Fitted, slabs: Slabs) -> tuple[bool, WeightBias | None]:
    """Whether the never treated can show a bias in the overall mean, and what they show.

    It is judged by a placebo variance without clusters, so that neither they nor ``se`` change
    an estimate.
    """
    errors, (slabs, sizes) = Placebo(fitted), read_sizes(slabs.without(CLUSTERS))
    treated = sum_overall(fitted, slabs, sizes)
    if sizes is None or treated.n_units[0] == 1:
        return sizes is not None, None
    bias = errors.never_treated.bias_by_weight(slabs, treated, sizes)
    if bias is None or bias.tests.p_values[0, 0] >= CLEAR:
        return True, None
    overall = average(errors, slabs, all_cells(fitted.solution.design, slabs), checks=False)
    return True, next(iter(bias_by_weight(treated, bias, overall.variance)), None)
