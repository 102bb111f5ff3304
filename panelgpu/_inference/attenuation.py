"""The bias that noisy loadings leave in an average, however many units it has.

A unit's scores carry noise, so the regression on them shrinks each forecast towards the controls'
mean by up to the noise's variance over the scores'. That is far below a cell's standard
error. But it does not average out, and with many treated units that differ from their
controls it overtakes the standard error of their mean.
"""

import numpy as np

from .._data.backend import Host
from .._model.moments import to_scores
from .._model.pipeline import Solution


def attenuation(solution: Solution, features: Host, beyond_controls: bool) -> Host:
    """k x T: the bias of the sums whose weighted ``features`` are given.

    With ``beyond_controls``, only the part that the controls' own mean error does not show.
    """
    model, design, corner = solution.model, solution.design, solution.model.corner_of
    factors = slice(int(model.fixed_effects), -1)
    scores = features @ to_scores(model.basis, model.origin).mT
    if beyond_controls or model.fixed_effects:
        sums = solution.blocks.moments.own[:, :, -1][:, corner]
        scores -= scores[:, :, -1:] * sums / design.heights[corner, None]
    # The denoised target holds some of the same noise, which offsets that much of the shrinkage.
    k, size, n_periods = model.basis.shape
    flat = model.basis.reshape(k * size, n_periods)
    overlap = (flat @ flat.T).reshape(k, size, k, size).transpose(0, 2, 1, 3)[:, corner, factors]
    shared = np.vecdot(overlap, model.basis[corner, :, np.arange(n_periods)][:, None])
    slopes = model.coefficients[:, :, factors] - shared
    shrunk = np.vecdot(model.inverses[:, corner, factors, factors], slopes[:, :, None])
    seen = model.observed.sum() / (design.sizes @ design.n_pre)
    noise = np.outer(model.corner_noise / seen, design.heights[corner])
    return noise * np.vecdot(scores[:, :, factors], shrunk)
