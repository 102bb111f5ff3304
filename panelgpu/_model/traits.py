"""Unit covariates: traits that do not change over time, and so act as known loadings."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Array
from .._data.design import Design
from .._data.slab import TRAITS, Slab
from .._data.slabs import Slabs, Totals
from .._errors import Labels, PanelError
from .census import present
from .elimination import pivots

_COLLINEAR = 1e-6  # share of a standardized trait's sum of squares; float32 must be able to see it


@dataclass(frozen=True)
class UnitCovariates:
    """The standardized N x m array that the slabs carry, and a constant if the model has none.

    With it a fit depends neither on the traits' origin nor on which category is left out.
    """

    columns: int
    constant: bool

    @property
    def size(self) -> int:
        return self.columns + self.constant

    def terms(self, slab: Slab) -> Array:
        values = slab.read(TRAITS, 0, self.columns).T
        return slab.xp.concat([values, slab.zeros(1, slab.size) + 1.0]) if self.constant else values

    def instruments(self, slab: Slab) -> Array:
        return self.terms(slab)


def unit_covariates_of(slabs: Slabs, fixed_effects: bool) -> UnitCovariates | None:
    if TRAITS not in slabs.arrays:
        return None
    return UnitCovariates(slabs.arrays[TRAITS].shape[1], not fixed_effects)


def _add_products(
    names: tuple[str, ...], traits: UnitCovariates, slab: Slab, totals: Totals
) -> None:
    rows = slab.xp.concat([slab.zeros(1, slab.size) + 1.0, traits.terms(slab)])
    seen = slab.real(present(slab, names))
    for a in range(rows.shape[0]):
        totals["products"][: slab.n_pre, a, :] += slab.wide(seen.T @ (rows * rows[a, :]).T)


def check_unit_covariates(slabs: Slabs, design: Design, labels: Labels) -> None:
    """Refuse a trait whose path some period's controls cannot show."""
    if (traits := unit_covariates_of(slabs, True)) is None:
        return
    shapes = {"products": (design.shape[1], traits.size + 1, traits.size + 1)}
    visit = partial(_add_products, slabs.data_names, traits)
    products = slabs.accumulate("Comparing unit covariates", visit, shapes)["products"]
    scale = np.sqrt(np.maximum(np.einsum("taa->ta", products), 1e-300))
    hidden = pivots(products / scale[:, :, None] / scale[:, None, :], _COLLINEAR)[:, 1:] == 0
    if hidden.any():
        raise PanelError(
            f"Among the untreated units of {labels.name_periods(np.flatnonzero(hidden.any(1)))}, "
            f"{labels.name_unit_covariates(np.flatnonzero(hidden.any(0)))} cannot be told from a "
            "constant and the other unit covariates, so no path over time can be measured. Every "
            "category needs an untreated unit in every period: merge categories, or drop it."
        )
