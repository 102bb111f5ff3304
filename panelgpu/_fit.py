"""The result of a fit. It holds factors, and builds cells and averages when asked."""

import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ._data.backend import Array, Host, float_name, is_lazy
from ._data.lanes import open_lanes
from ._data.selection import select
from ._data.slab import OUTCOME, WEIGHTS, Slab
from ._data.source import read_weights
from ._data.storage import destination
from ._errors import PanelError, WeightWarning, warn
from ._inference import cells
from ._inference.averages import average, find_weight_bias
from ._inference.estimates import Average
from ._inference.pretrend import Pretrend, check_pretrend
from ._inference.significance import Significance, find_significant
from ._inference.variances import Variances, critical_value
from ._inference.weight_trend import with_trend, without_trend
from ._model.diagnostics import Diagnostics, diagnose
from ._model.pipeline import Solution
from ._options import check_alpha, check_choice

_WATCHED = 8  # rows and columns of Y that are checked for later changes
_UNCHECKED = (
    "Too few never-treated units differ in weight to check whether heavy units follow a path of "
    "their own, which would bias a weighted average."
)


class Fit:
    """Counterfactuals, effects and their uncertainty, as `staggered` returns them.

    N x T results are NaN in untreated cells, and have Y's row order, library and device. A fit
    refers to Y and does not copy it, so leave Y unchanged while the fit is in use.

    Attributes
    ----------
    rank : int
        The number of factors, beyond any fixed effects.
    fixed_effects : bool
    weight_trend : bool
        Whether the counterfactuals follow a trend by weight; see `with_weight_trend`.
    se : str
        The kind of standard error.
    shape : tuple of int
        Units and periods.
    coefficients, coefficient_errors : ndarray
        Each covariate's slope, and its standard error clustered by unit.
    """

    def __init__(
        self, solution: Solution, notes: tuple[str, ...], on_weights: str | None = None
    ) -> None:
        self._solution, self._notes, self._on_weights = solution, notes, on_weights
        self._passes = len(solution.slabs.passes)
        self._variances = Variances(solution, solution.options.se)
        self._witness = self._sample()
        self.rank, self.shape = solution.rank, solution.design.shape
        self.fixed_effects, self.se = solution.model.fixed_effects, solution.options.se
        self.weight_trend = solution.model.trend is not None
        self.coefficients, self.coefficient_errors = np.empty(0), np.empty(0)
        if (joint := solution.joint) is not None and joint.covariance is not None:
            self.coefficients = joint.slopes.copy()
            self.coefficient_errors = np.sqrt(np.diag(joint.covariance))

    def __repr__(self) -> str:
        return (
            f"Fit({self.shape[0]:,} units x {self.shape[1]:,} periods, {self._solution.design.k} "
            f"cohorts, rank={self.rank}, fixed_effects={self.fixed_effects}, se={self.se!r})"
        )

    @property
    def adoption(self) -> Host:
        """Each unit's first treated column; T for never."""
        return self._solution.design.adoption

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The route, convergence, singular values, conditioning and choice of rank."""
        notes = self._notes if self._on_weights is None else (*self._notes, self._on_weights)
        return diagnose(self._solution, self._passes, notes)

    def counterfactual(self, rows: Any = None, cols: Any = None, *, out: Any = None) -> Array:
        """What each treated cell would have been without the treatment.

        Parameters
        ----------
        rows, cols : slice, positions or boolean mask, optional
            Give these rows by these columns, without building the rest.
        out : array or path, optional
            Write into this array (a memory map or a Zarr array, say) or new ``.npy`` file,
            within the memory limit. After a failure the array is all NaN, or the file absent.

        Returns
        -------
        array
            Two-dimensional; lazy if Y is a Dask array and there is no ``out``.
        """
        return self._dense(partial(cells.counterfactual, self._solution.model), rows, cols, out)

    def effect(self, rows: Any = None, cols: Any = None, *, out: Any = None) -> Array:
        """Y minus the counterfactual. The parameters are those of `counterfactual`."""
        return self._dense(partial(cells.effect, self._solution.model), rows, cols, out)

    def std_error(self, rows: Any = None, cols: Any = None, *, out: Any = None) -> Array:
        """The standard error of a counterfactual, and of its effect; see `counterfactual`."""
        return self._dense(partial(cells.std_error, self._variances.cells), rows, cols, out)

    def p_value(self, rows: Any = None, cols: Any = None, *, out: Any = None) -> Array:
        """Two-sided p-values of the effects, not adjusted for their number; see `significant`."""
        return self._dense(partial(cells.p_value, self._variances.cells), rows, cols, out)

    def fitted(self, rows: Any = None, cols: Any = None, *, out: Any = None) -> Array:
        """The counterfactual, with the model's in-sample fit in the untreated cells."""
        return self._dense(partial(cells.fitted, self._solution.model), rows, cols, out, first=0)

    def conf_int(
        self,
        alpha: float = 0.05,
        of: str = "counterfactual",
        rows: Any = None,
        cols: Any = None,
        *,
        out: tuple[Any, Any] | None = None,
    ) -> tuple[Array, Array]:
        """A confidence interval for each treated cell.

        Parameters
        ----------
        alpha : float
            One minus the level.
        of : {"counterfactual", "effect"}
        rows, cols
            As in `counterfactual`.
        out : pair, optional
            Arrays or paths for the lower and the upper ends.

        Returns
        -------
        low, high : array
        """
        check_alpha(alpha)
        check_choice("of", of, ("counterfactual", "effect"))
        if out is not None and not (isinstance(out, tuple | list) and len(out) == 2):
            raise PanelError("out must be a pair: one for the lower ends, one for the upper.")
        variance = self._variances.cells
        multiple = critical_value(alpha, variance.dof)
        low, high = (
            self._dense(
                partial(cells.bound, variance, sign * multiple, of == "effect"), rows, cols, to
            )
            for sign, to in zip((-1, 1), out or (None, None), strict=True)
        )
        return low, high

    def att(
        self,
        by: str | None = None,
        weights: Any = None,
        alpha: float = 0.05,
        *,
        total: bool = False,
    ) -> Average:
        """The average effect on the treated, overall or by group.

        Parameters
        ----------
        by : {None, "period", "event", "cohort", "unit"}
            Event time is 0 in the first treated period.
        weights : array, optional
            One for each unit, or for each cell; not negative. They are normalized within each
            group. Zeros select a subgroup, and a group left without weight is left out.
        alpha : float
            One minus the level of the intervals.
        total : bool
            Give weighted sums, not means.

        Returns
        -------
        Average
            Its standard errors allow for the noise that cells share.

        Warns
        -----
        WeightWarning
            If the never-treated units show that these weights bias the average. Placebo
            intervals allow for such a bias, and `with_weight_trend` takes it out.
        """
        check_choice("by", by, (None, "period", "event", "cohort", "unit"))
        check_alpha(alpha)
        self._check_unchanged()
        slabs = self._solution.slabs
        if weights is not None:
            slabs = slabs.with_arrays(**{WEIGHTS: read_weights(weights, slabs)})
        with open_lanes(slabs.lanes):
            return average(slabs, self._variances, by, total, alpha)

    def with_weight_trend(self, weights: Any, *, if_needed: bool = False) -> "Fit":
        """A new fit whose counterfactuals let heavy units follow a path of their own.

        The factors count all units alike, so a weighted average can take the difference between
        heavy and light units for an effect. This measures the difference on the never treated,
        period by period, and adds it to each forecast. It replaces any earlier such trend.

        Parameters
        ----------
        weights : array
            As in `att`, and for the never-treated units too. Pass them to `att` as well.
        if_needed : bool
            Add the trend only if the never treated show that the overall weighted average is
            biased without it, and then warn.

        Returns
        -------
        Fit

        Raises
        ------
        PanelError
            If too few never-treated units differ in weight, unless ``if_needed``.
        """
        self._check_unchanged()
        plain = without_trend(self._solution)
        weights, finding = read_weights(weights, plain.slabs), None
        with open_lanes(plain.slabs.lanes):
            if if_needed:
                # Judged by the placebo variance, so that no estimate depends on the choice of se.
                slabs = plain.slabs.with_arrays(**{WEIGHTS: weights})
                checked, finding = find_weight_bias(slabs, Variances(plain, "placebo"))
                if finding is None:
                    return Fit(plain, self._notes, None if checked else _UNCHECKED)
            solution = with_trend(plain, weights)
        if solution is None:
            raise PanelError(
                "A trend by weight needs three never-treated units that weigh more than three "
                "others. Give the never treated their weights too, or fit without the trend."
            )
        note = "The counterfactuals include a trend by weight."
        if finding is not None:
            note = f"{finding} To take that out, the counterfactuals include a trend by weight."
            warn(note, WeightWarning)
        return Fit(solution, self._notes, note)

    def significant(self, alpha: float = 0.05) -> Significance:
        """Find the cells with an effect by the Benjamini-Hochberg procedure.

        Parameters
        ----------
        alpha : float
            The false discovery rate. To test whether the treatment did anything, fit with
            ``se="placebo"``: the other kinds count a cell's own noise as part of its effect.

        Returns
        -------
        Significance
            The threshold for `p_value`, and counts by period.
        """
        check_alpha(alpha)
        self._check_unchanged()
        return find_significant(self._variances, alpha)

    def pretrend(
        self, periods: int | None = None, weights: Any = None, alpha: float = 0.05
    ) -> Pretrend:
        """Move each adoption back, fit again, and test the held-out periods for an effect.

        Parameters
        ----------
        periods : int, optional
            How far to move back; by default 3, or fewer in a small panel. Units with no more
            pre-periods than that take no part.
        weights, alpha
            As in `att`.

        Returns
        -------
        Pretrend
        """
        check_alpha(alpha)
        self._check_unchanged()
        weights = None if weights is None else read_weights(weights, self._solution.slabs)
        with open_lanes(self._solution.slabs.lanes):
            return check_pretrend(self._solution, periods, weights, alpha)

    def _dense(
        self, compute: Callable[[Host, Slab], Array], rows: Any, cols: Any, out: Any, first: int = 1
    ) -> Array:
        self._check_unchanged()
        slabs, design = self._solution.slabs, self._solution.design
        units, periods = select("rows", rows, self.shape[0]), select("cols", cols, self.shape[1])
        columns = np.arange(self.shape[1]) if periods.rising is None else periods.rising
        if first:  # only cohorts that are treated by the last column have anything to give
            first = int(np.sum(design.n_pre > columns.max(initial=-1)))
        dtype = float_name(slabs.arrays[OUTCOME])
        collect = partial(
            slabs.collect,
            "Writing cells",
            partial(compute, columns),
            len(columns),
            dtype,
            cohorts=range(first, design.k),
            rows=units.rising,
        )
        if out is None:
            return periods.restore(units.restore(collect(), 0), 1)
        if units.order is not None or periods.order is not None:
            raise PanelError("With out=, rows and cols must rise and not repeat. Sort them.")
        shape = (self.shape[0] if units.rising is None else len(units.rising), len(columns))
        with destination(out, shape, dtype, slabs.arrays[OUTCOME]) as target:
            collect(out=target)
        return np.load(out, mmap_mode="r") if isinstance(out, str | os.PathLike) else out

    def _sample(self) -> bytes | None:
        slabs, design = self._solution.slabs, self._solution.design
        if slabs.chunk_rows is not None or is_lazy(slabs.arrays[OUTCOME]):
            return None
        rows = np.arange(0, design.shape[0], -(-design.shape[0] // _WATCHED))
        return slabs.fetch(rows, min(_WATCHED, int(design.n_pre[-1]))).tobytes()

    def _check_unchanged(self) -> None:
        """Catch a reused buffer, which would give wrong numbers silently."""
        if self._sample() != self._witness:
            raise PanelError("Y has changed since the fit. Fit again, or fit on a copy of Y.")
