"""Noise in the factor scores attenuates the slopes on them. The blend puts back what is lost.

Attenuated slopes are the best for a unit that is drawn like the controls. If the treated's scores
differ from the controls' on average, they leave a bias that no number of treated units shrinks.

References
----------
Fuller (1987), Measurement Error Models: the method-of-moments estimator.
"""

import numpy as np

from .._data.backend import Host
from .candidates import Cells, Slopes, level_of
from .dictionary import centred_products

_SIGNIFICANT = 2.0  # standard errors


def unattenuated(cells: Cells, found: Slopes) -> Slopes:
    """``found``, with ``(Z'Z - n sigma^2 I)^-1 Z'(y - mean)`` as its slopes on the scores Z.

    A direction's reliability, the share of its variance that is not noise, is taken to be at least
    two of its standard errors, so that a factor which the controls barely show is not magnified.
    """
    model, place = cells.dictionary.solution.model, np.arange(cells.gram.shape[1])
    ranks = np.zeros(len(cells.cohort), int)
    ranks[cells.block] = model.ranks[cells.cohort[cells.block], cells.period]
    is_score, gram = (place > 0) & (place <= ranks[:, None]), cells.gram + cells.spikes
    scores = slice(1, 1 + ranks.max())
    used = is_score[:, scores]
    values, axes = np.linalg.eigh(gram[:, scores, scores] * used[:, :, None] * used[:, None])
    noise = cells.count * model.corner_noise[cells.cohort]
    least = np.minimum(_SIGNIFICANT * np.sqrt(2 / cells.count), 1)
    signal = np.maximum(values - noise[:, None], least[:, None] * values)
    signal[values <= cells.rounding[:, None]] = np.inf
    inverse = np.zeros_like(gram)
    inverse[:, scores, scores] = axes / signal[:, None] @ axes.mT

    mean = level_of(cells.dictionary, 1.0)[cells.cohort]
    slopes = cells.times(inverse, cells.cross - np.vecdot(gram, mean[:, None])[cells.block])
    return Slopes(
        np.where(is_score[cells.block], slopes, found.slopes),
        np.where(is_score[:, :, None], inverse, found.inverse),
    )


def clear_share(cells: Cells, lost: Host) -> float:
    """``1 - 4 v / b^2``, or 0: how much of the cells x q ``lost`` slopes to put back.

    b is the bias that they leave in the overall average, and v its variance if the treated are
    drawn like the controls. That counts the treated's own spread, so no one unit makes b clear.
    """
    design, products = cells.dictionary.solution.design, cells.dictionary.filled.features
    total = np.zeros((design.k, lost.shape[1]))
    np.add.at(total, cells.cohort[cells.block], lost)
    cohorts, total = np.arange(1, design.k), total[1:]
    controls, count = products[cohorts, cohorts - 1], design.heights[:-1]
    treated = products[cohorts, cohorts] - controls
    # Times a unit's features and 1, these give its bias, summed over its treated periods.
    bias = np.column_stack([total, -np.vecdot(total, controls[:, -1, :-1]) / count])
    of_treated = np.vecdot(np.vecdot(treated, bias[:, None]), bias).sum()
    spread = np.vecdot(np.vecdot(centred_products(controls, slice(-1)), total[:, None]), total)
    of_controls = np.sum(design.sizes[1:] * np.sqrt(np.abs(spread)) / count) ** 2
    squared = np.vecdot(treated[:, -1], bias).sum() ** 2
    chance = _SIGNIFICANT**2 * abs(of_treated + of_controls)
    return float(1 - chance / squared) if squared > chance else 0.0
