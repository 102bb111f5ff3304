"""The results of a fit that have a number for each cell."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from ._analysis.averages import StandardErrors
from ._data.aliases import overlaps
from ._data.backend import Array, Host, as_array, float_name, is_lazy
from ._data.scalars import takes_device_scalars
from ._data.selection import Index, select
from ._data.slab import OUTCOME, Slab
from ._data.storage import destination
from ._errors import PanelError
from ._options import check_alpha, check_choice
from ._passes import cells

_WATCHED = 8  # rows and columns of Y that are checked for later changes


@takes_device_scalars
class DenseResults:
    """The part of `Fit` that builds N x T arrays, or some of their rows and columns."""

    def __init__(self, errors: StandardErrors) -> None:
        self._errors, self._fitted, self._solution = errors, errors.fitted, errors.fitted.solution
        self.shape = self._solution.design.shape
        self._witness, slabs = self._sample(), self._fitted.slabs
        # The caller's arrays by their names in messages. ``out=`` must be none of them.
        self._inputs = {"Y" if x == OUTCOME else x: slabs.arrays[x] for x in slabs.data_names}

    def counterfactual(self, rows: Index = None, cols: Index = None, *, out: Any = None) -> Array:
        """What each treated cell would have been without the treatment.

        Parameters
        ----------
        rows, cols : slice, positions or boolean mask, optional
            Give these rows by these columns, without building the rest.
        out : array or path, optional
            Write into this array (a memory map or a Zarr array, say) or new ``.npy`` file,
            within the memory limit. After a failure the array is all NaN, or the file absent.
            An array that shares cells with an input of the fit is refused.

        Returns
        -------
        array
            Two-dimensional; lazy if Y is a Dask array and there is no ``out``.
        """
        return self._dense(partial(cells.counterfactual, self._fitted.forecast), rows, cols, out)

    def effect(self, rows: Index = None, cols: Index = None, *, out: Any = None) -> Array:
        """Y minus the counterfactual. The parameters are those of `counterfactual`."""
        return self._dense(partial(cells.effect, self._fitted.forecast), rows, cols, out)

    def std_error(self, rows: Index = None, cols: Index = None, *, out: Any = None) -> Array:
        """The standard error of a counterfactual, and of its effect; see `counterfactual`.

        A cell's error does not use any clusters: it holds its own cluster's shock, as the
        controls' errors do, but takes those controls as independent.
        """
        return self._dense(partial(cells.std_error, self._errors.cells), rows, cols, out)

    def p_value(self, rows: Index = None, cols: Index = None, *, out: Any = None) -> Array:
        """Two-sided p-values of the effects, not adjusted for their number; see `significant`."""
        compute = partial(self._errors.distribution.of_cells, self._errors.cells)
        return self._dense(compute, rows, cols, out)

    def fitted(self, rows: Index = None, cols: Index = None, *, out: Any = None) -> Array:
        """The counterfactual, with the model's in-sample fit in the untreated cells."""
        return self._dense(partial(cells.fitted, self._fitted.forecast), rows, cols, out, first=0)

    def conf_int(
        self,
        alpha: float = 0.05,
        of: Literal["counterfactual", "effect"] = "counterfactual",
        rows: Index = None,
        cols: Index = None,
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
        if out is not None and overlaps(*out):
            raise PanelError("The two arrays of out share cells. Pass separate ones.")
        below, above = self._errors.distribution.limits(alpha)
        multiples = (-above, -below) if of == "effect" else (below, above)
        low, high = (
            self._dense(partial(cells.bound, self._errors.cells, x, of == "effect"), rows, cols, to)
            for x, to in zip(multiples, out or (None, None), strict=True)
        )
        return low, high

    def _dense(
        self, compute: Callable[[Host, Slab], Array], rows: Any, cols: Any, out: Any, first: int = 1
    ) -> Array:
        self._check_unchanged()
        slabs, design = self._fitted.slabs, self._solution.design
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
        with destination(out, shape, dtype, self._inputs) as target:
            collect(out=target)
        return np.load(out, mmap_mode="r") if isinstance(out, str | os.PathLike) else out

    def _guard(self, weights: Any) -> Self:
        """Keep ``out=`` away from the weights that this fit was made with, too."""
        self._inputs["the weights"] = as_array(weights, "weights")
        return self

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
