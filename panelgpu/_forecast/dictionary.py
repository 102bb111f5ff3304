"""The blend's features: about a dozen summaries of a unit's past, however long that is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._corners.factors import Corners, spare_cells
from .._corners.randomized import CLEAR_OF_NOISE
from .._corners.routes import factor_corners
from .._data.backend import Host
from .._data.design import Design
from .._model.pipeline import Solution
from .._model.rank import FIRST_CANDIDATES
from .observed import Observed, measure_sums
from .products import Products

_VECTORS = 6  # more did no better on real panels; the model's own rank is never cut to it
_WINDOWS = (0.0, 0.5, 0.8, 0.95)  # the model's basis holds the mean, which is the window 1
_SPIKE_ERRORS = 4.0  # standard errors of a deviation, which Gaussian noise hardly ever passes
_INDEPENDENT = 1e-3  # the length that must be left of a row after the others
_ROUNDING = 1e-13  # of the uncentred sum of squares


def decay(design: Design, rate: float) -> Host:
    """k x T: ``rate^age`` in each cohort's pre-periods. The last of them has age 0."""
    age = design.n_pre[:, None] - 1 - np.arange(design.shape[1])
    return np.where(age >= 0, rate ** np.maximum(age, 0.0), 0.0)


def window(design: Design, rate: float) -> Host:
    """k x T weights that add up to 1: the last period at rate 0, and the mean at rate 1."""
    weights = decay(design, rate)
    return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Dictionary:
    """An orthonormal basis for each cohort, and the controls' sums of products in it."""

    solution: Solution
    basis: Host  # k x p x T: the model's rows, then the others, then 0 for the constant
    filled: Products  # by corner
    observed: Observed | None  # with holes

    @property
    def products(self) -> Products:
        """Those that the regressions are solved from."""
        return self.filled if self.observed is None else self.observed.products

    @cached_property
    def spikes(self) -> Host:
        """k x q x q: the variance that spikes put in each cohort's features, and not its controls'.

        ``v_s`` is the variance over the cohort's units of period s less the unit's mean, as the
        basis shows it. Its usual value is the largest of the controls' ``v_s``, the cohort's in
        the two adjacent periods, and the cohort's median. What passes that beyond chance is noise
        that no control shows, and a forecast with the weight ``w_s`` errs by ``w_s^2`` times it.
        """
        design, basis = self.solution.design, self.basis[:, :-1]
        cohorts, paths = np.arange(design.k), basis[:, 1:]
        controls = self.filled.features[cohorts, np.maximum(cohorts - 1, 0)]
        own, usual = (
            np.sum(centred_products(x, slice(1, -1)) @ paths * paths, axis=1)
            / np.maximum(x[:, -1, -1:] - 1, 1)
            for x in (self.filled.features[cohorts, cohorts] - controls, controls)
        )
        padded = np.pad(own, ((0, 0), (1, 1)))
        median = np.nanmedian(np.where(design.treated, np.nan, own), axis=1, keepdims=True)
        usual = np.maximum(np.maximum(usual, median), np.maximum(padded[:, :-2], padded[:, 2:]))
        chance = (1 + _SPIKE_ERRORS / np.sqrt(design.sizes)[:, None]) ** 2
        return basis * np.maximum(own - chance * usual, 0)[:, None] @ basis.mT


def centred_products(products: Host, which: slice) -> Host:
    """Of some features, from ... x p x p products in which the last feature is the constant."""
    sums, count = products[..., -1:, which], np.maximum(products[..., -1:, -1:], 1)
    return products[..., which, which] - sums.mT / count * sums


def rounding_of(products: Host, floor: Host) -> Host:
    """The centred sum of squares that cannot be told from 0, given the corners' ``floor``."""
    return _ROUNDING * np.einsum("...aa->...", products[..., :-1, :-1]) + floor**2


def bread_on_features(inverse: Host, means: Host, count: Host) -> Host:
    """... x p x p: ``1 / n + a' inverse a`` for centred a, as a form in the features and 1."""
    identity = np.broadcast_to(np.eye(inverse.shape[-1]), inverse.shape)
    centring = np.concatenate([identity, -means[..., None]], axis=-1)
    bread = centring.mT @ inverse @ centring
    bread[..., -1, -1] += 1 / count
    return bread


def _further_vectors(solution: Solution, survey: Corners) -> Host:
    """k x b x T: singular vectors past the model's, if they stand clear of the noise.

    Those that do not are arbitrary directions, which no two routes would agree on.
    """
    design, place = solution.design, np.arange(survey.rank)
    noise = survey.residual / np.maximum(spare_cells(design, survey.rank + 1), 1)
    edge = noise * (np.sqrt(design.heights) + np.sqrt(design.n_pre)) ** 2
    if survey.rank > _VECTORS:
        edge = np.maximum(edge, survey.values[:, -1] ** 2)
    clear = survey.values**2 > CLEAR_OF_NOISE * edge[:, None]
    wanted = clear & (place >= solution.model.corner_ranks[:, None])
    return (survey.basis(design)[:, 1:-1] * wanted[:, :, None])[:, :_VECTORS]


def _basis(solution: Solution, survey: Corners) -> Host:
    own = solution.model.basis[:, :-1]
    windows = np.stack([window(solution.design, rate) for rate in _WINDOWS], axis=1)
    windows /= np.linalg.norm(windows, axis=2, keepdims=True)
    rows = np.concatenate([_further_vectors(solution, survey), windows], axis=1)
    for _ in range(2):  # once leaves rounding errors, which the units' levels would magnify
        rows -= (rows @ own.mT) @ own
    _, lengths, directions = np.linalg.svd(rows, full_matrices=False)
    kept = lengths > _INDEPENDENT
    others = (directions * kept[:, :, None] * ~solution.design.treated[:, None])[
        :, kept.any(axis=0)
    ]
    return np.concatenate([own, others, solution.model.basis[:, -1:]], axis=1)


def make_dictionary(solution: Solution) -> Dictionary:
    """For a model with fixed effects. The Gram route needs no further pass."""
    design, slabs, survey = solution.design, solution.slabs, solution.survey
    if survey is None or survey.rank < FIRST_CANDIDATES:
        options, no_sample = solution.options.surveying(), np.empty((0, design.shape[1]))
        survey, _ = factor_corners(
            slabs,
            design,
            FIRST_CANDIDATES,
            options,
            no_sample,
            survey=True,
            grams=solution.blocks.corners.grams,
        )
    basis = _basis(solution, survey)
    return Dictionary(solution, basis, *measure_sums(solution, basis, survey.grams))
