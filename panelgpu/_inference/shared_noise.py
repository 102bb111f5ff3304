"""The control term of an average: each control's coefficients are added up, then squared.

Control j enters cell (i, t) as ``wu_ij`` times its own forecast error in that period, which
holds its noise in the period and in the cohort's pre-periods. Summed over a cohort's units,
``wu_ij`` is ``pull[i, t] . features_j``.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._model.blocks import Model
from .._model.moments import features
from .controls import Forecasts, Window
from .groups import Groups
from .noisiness import SIGNIFICANT

_PAIR_CELLS = 2**21  # in a table over pairs of cohorts


def _feature_products(model: Model, slab: Slab) -> Array:
    """Products of the slab's features for all earlier adopters, (k' p) x (k' p)."""
    stack = features(slab, slab.shared(model.basis)[slab.cohort + 1 :, ...])
    flat = slab.xp.reshape(stack, (-1, slab.size))
    return flat @ flat.T


def _pair_forms(xp: Any, vectors: Array, products: Array) -> Array:
    """k x W x k: ``vectors[i, w] . products[i, j] . vectors[j, w]``."""
    k, width, size = vectors.shape
    half = xp.reshape(vectors @ xp.reshape(products, (k, size, k * size)), (k, width, k, size))
    return xp.sum(half * xp.permute_dims(vectors, (1, 0, 2)), axis=3)


def _add_across(
    model: Model, period: Host, pull: Host, overlap: Host, slab: Slab, totals: Totals
) -> None:
    first = slab.cohort + 1
    live = slab.shared(pull)[first:, ...] * slab.put(period[first:, :, None] < slab.n_pre)
    forms = _pair_forms(slab.xp, live, _feature_products(model, slab))
    totals["variance"] += slab.wide(
        slab.xp.sum(forms * slab.shared(overlap)[first:, :, first:], axis=(0, 2))
    )


def _add_along(model: Model, pull: Host, slab: Slab, totals: Totals) -> None:
    xp, first, n_pre = slab.xp, slab.cohort + 1, slab.n_pre
    live = slab.shared(pull)[first:, :n_pre, :].mT
    carried = live @ slab.shared(model.carry)[first:, :n_pre, :]
    contrast = live - carried @ slab.shared(model.basis)[first:, :-1, :n_pre]
    k, size, _ = contrast.shape
    flat = xp.reshape(contrast, (k * size, n_pre))
    terms = xp.reshape((flat @ flat.T) * _feature_products(model, slab), (k, size, k, size))
    totals["variance"][first:, first:] += slab.wide(xp.sum(terms, axis=(1, 3)))


def suits_equal_noise(model: Model, groups: Groups) -> bool:
    """Whether `equal_noise` applies. Its work grows with the cube of the number of cohorts."""
    cells = model.k * groups.period.size * model.basis.shape[1]
    return cells <= _PAIR_CELLS and not model.has_holes and model.trend is None


def equal_noise(slabs: Slabs, model: Model, groups: Groups, pull: Host) -> Host:
    """Each group's control term for independent noise of variance 1, in a complete panel."""
    k, controls = model.k, range(model.k - 1)
    if groups.within_unit:
        visit = partial(_add_along, model, groups.restore(pull, model.basis.shape[2]))
        pairs = slabs.accumulate("Averaging", visit, {"variance": (k, k)}, controls)["variance"]
        return np.diag(pairs) if groups.by == "cohort" else np.array([pairs.sum()])
    basis, carry, period = model.basis[:, :-1], groups.arrange(model.carry), groups.period
    flat = basis.reshape(-1, basis.shape[2])
    # overlap[i, w, j]: the inner product of two cells' forecast errors, as weights on periods.
    reach = np.einsum("iwa,iajw->iwj", carry, basis[:, :, period])
    overlap = (period[:, :, None] == period.T) + _pair_forms(np, carry, flat @ flat.T)
    overlap -= reach + reach.T
    visit = partial(_add_across, model, period, pull, overlap)
    return slabs.accumulate("Averaging", visit, {"variance": period.shape[1:]}, controls)[
        "variance"
    ]


@dataclass(frozen=True, eq=False)
class Observed:
    """The control term from the controls' actual errors, and how those covary over time."""

    forecasts: Forecasts
    pull: Host  # k x W x p
    share: Host | None  # k x W: each control's part in a group's mean error, if that can be biased
    bins: Host | None = None  # k x B x W
    spans: Host | None = None  # k: the periods that a control must have to count in the bins
    joint: bool = False  # whether to give covariances between groups

    @property
    def unit(self) -> float:
        """A variance that keeps fourth powers in range."""
        return float(self.forecasts.model.corner_noise[0]) or 1.0

    def shapes(self) -> dict[str, tuple[int, ...]]:
        groups = self.forecasts.groups
        size = len(groups.reduce(groups.period))
        square = (size, size) if self.joint else (size,)
        shapes = self.forecasts.shapes() | {
            "variance": square,
            "bias": (size,),
            "fourth": (size,),
            "chance": square,
        }
        if self.bins is not None:
            k, count, _ = self.bins.shape
            shapes |= {"serial": (k, count, count), "pairs": (k, count, count)}
        return shapes

    def __call__(self, slab: Slab, totals: Totals) -> None:
        size = totals["bias"].shape[0]
        effect = slab.zeros(size, slab.size)
        bias = slab.zeros(size, 0 if self.share is None else slab.size)
        for window, error, influence in self.forecasts.errors(slab, totals):
            where = (window.cohorts, window.columns, ...)
            terms = slab.shared(self.pull)[where] @ self.forecasts.instruments(slab, window)
            terms *= influence
            self._gather(slab, window, terms, effect)
            if self.share is not None:
                weighted = error if window.weight is None else error * window.weight
                self._gather(
                    slab, window, slab.shared(self.share)[where][:, :, None] * weighted, bias
                )
            if self.bins is not None:
                self._add_serial(slab, window, error, totals)
        totals["bias"] += slab.wide(slab.xp.sum(bias, axis=1))
        squares = slab.wide(effect if self.share is None else bias) ** 2 / self.unit
        totals["fourth"] += slab.backend.sum_squares(squares, -1)
        for name, sums in (("variance", effect), ("chance", bias)):
            totals[name] += slab.wide(
                sums @ sums.T if self.joint else slab.backend.sum_squares(sums, -1)
            )

    def _gather(self, slab: Slab, window: Window, terms: Array, sums: Array) -> None:
        groups, xp = self.forecasts.groups, slab.xp
        if not groups.within_unit:
            sums[window.columns, :] += (
                xp.sum(terms, axis=0) if terms.shape[0] > 1 else terms[0, ...]
            )
        elif groups.by == "cohort":
            sums[window.cohorts, :] += xp.sum(terms, axis=1)
        else:
            sums[0, :] += xp.sum(terms, axis=(0, 1))

    def _add_serial(self, slab: Slab, window: Window, error: Array, totals: Totals) -> None:
        assert self.bins is not None
        cohorts = window.cohorts
        counted = (
            np.ones(len(window.valid), bool)
            if self.spans is None
            else self.spans[cohorts] <= slab.n_pre
        )
        if not counted.any():
            return
        bins = slab.shared(self.bins)[cohorts, :, window.columns] * slab.put(counted[:, None, None])
        sums = bins @ error
        totals["serial"][cohorts, ...] += slab.wide(sums @ sums.mT)
        cells = bins @ (
            slab.put(window.valid[:, :, None]) if window.weight is None else window.weight
        )
        totals["pairs"][cohorts, ...] += slab.wide(cells @ cells.mT) * (slab.size // cells.shape[2])

    def variance(self, totals: dict[str, Host]) -> Host:
        """The control term, with the square of whatever common error is beyond chance."""
        bias, chance = totals["bias"], np.diag(totals["chance"]) if self.joint else totals["chance"]
        excess = np.maximum(bias**2 - SIGNIFICANT * chance, 0)
        if not self.joint:
            return totals["variance"] + excess
        shrunk = np.sign(bias) * np.sqrt(excess)
        return totals["variance"] + np.outer(shrunk, shrunk)

    def dof(self, totals: dict[str, Host]) -> Host:
        """Satterthwaite's degrees of freedom, from the kurtosis of the controls' errors.

        They are about the number of controls for Gaussian errors, and far fewer when a handful of
        controls make up the variance: a treated unit may then be worse than any of them.
        """
        second = totals["variance" if self.share is None else "chance"] / self.unit
        squared = (np.diag(second) if self.joint else second) ** 2
        groups, count = self.forecasts.groups, self.forecasts.information.count
        controls = np.maximum(groups.reduce(groups.arrange(count), np.max), 1)
        spread = totals["fourth"] - squared / controls
        return np.floor(np.divide(2 * squared, spread, out=np.inf + spread, where=spread > 0))

    def covariance(self, totals: dict[str, Host]) -> Host:
        """k x B x B: of one control's errors, summed over bins."""
        assert self.bins is not None
        sizes = self.bins.sum(axis=2)
        mean = totals["serial"] / np.maximum(totals["pairs"], 1e-300)
        # Pairs of bins may rest on different controls, which can leave negative eigenvalues.
        values, vectors = np.linalg.eigh(mean * sizes[:, :, None] * sizes[:, None, :])
        return (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT
