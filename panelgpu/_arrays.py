"""The estimator for a panel held as an N x T array."""

from typing import Any

import numpy as np

from ._data.backend import Host
from ._data.design import read_design
from ._data.lanes import open_lanes
from ._data.source import open_slabs, read_covariates, read_outcome
from ._errors import Labels, PanelError, warn
from ._fit import Fit
from ._model.diagnostics import find_warnings
from ._model.pipeline import solve_panel
from ._options import Options, is_integer


def staggered(
    Y: Any,
    adoption: Any,
    rank: int | str = 3,
    *,
    fixed_effects: bool = False,
    se: str = "homoskedastic",
    second_order: bool = False,
    covariates: Any = None,
    missing: str = "error",
    svd: str = "auto",
    device: str | None = None,
    memory_limit: int | str | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """Estimate counterfactuals under staggered adoption (Yan and Wainwright's Algorithm 2).

    The defaults are the paper's estimator and standard errors.

    Parameters
    ----------
    Y : array, N x T
        Outcomes: a NumPy, CuPy, PyTorch, Dask or Zarr array, or a memory map, with rows in any
        order. The fit uses no treated cell, so those may hold anything.
    adoption : array
        Each unit's first treated column; T or more, or inf, is never. Or an N x T boolean mask
        of the treated cells.
    rank : int or "auto"
        The number of factors, beyond any fixed effects. "auto" takes the rank that best
        forecasts left-out controls, and caps it for cohorts that cannot carry it.
    fixed_effects : bool
        Add unit and period effects. Rank 0 is then difference-in-differences.
    se : {"homoskedastic", "heteroskedastic", "placebo"}
        The first two assume independent noise, and their intervals are for a cell's untreated
        mean. "placebo" measures the forecast's error on the controls; it allows serial
        correlation, and its intervals are for the untreated outcome itself.
    second_order : bool
        Add the term of the paper's appendix A.1 to homoskedastic variances. It matters for
        cells whose unit and period both have almost no loading.
    covariates : list of N x T arrays, or an N x T x p array, optional
        Their slopes are estimated with the factors, from untreated cells.
    missing : {"error", "fill"}
        Whether NaN in an untreated cell is an error, or is filled from the model.
    svd : {"auto", "exact", "gram", "randomized"}
        How the corners are factored. "auto" takes the fastest, by a cost model.
    device : {None, "auto", "cpu", "cuda", "cuda:1", ...}
        None computes where Y lives. "cuda" computes a host array on the GPU and returns host
        results. "auto" does that if a GPU works.
    memory_limit : int or str, optional
        Work through Y in pieces, allocating about this much at most, as in "2GB".
    seed : int
        Seeds the randomized route.
    progress : bool
        Show bars during long work in a terminal or a notebook.

    Returns
    -------
    Fit

    Raises
    ------
    PanelError
        A `ValueError` that names the cause, the units or periods, and the remedy.

    Examples
    --------
    >>> import panelgpu as pg
    >>> panel = pg.simulate.staggered_panel(300, 40, cohorts=4, rank=2, effect=5.0)
    >>> round(pg.staggered(panel.Y, panel.adoption, rank=2).att().estimate)
    5
    """
    options = Options(
        rank=rank,
        fixed_effects=fixed_effects,
        se=se,
        second_order=second_order,
        missing=missing,
        svd=svd,
        device=device,
        memory_limit=memory_limit,
        seed=seed,
        progress=progress,
    )
    return fit_panel(Y, adoption, options, covariates=covariates)


def four_block(Y: Any, n_controls: int, n_pre: int, rank: int | str = 3, **options: Any) -> Fit:
    """Estimate counterfactuals when all treated units adopt at once (Algorithm 1).

    Parameters
    ----------
    Y : array, N x T
        Outcomes, with the controls in the first rows.
    n_controls, n_pre : int
        The cells ``Y[n_controls:, n_pre:]`` are treated.
    rank : int or "auto"
    **options
        The keywords of `staggered`.

    Returns
    -------
    Fit
    """
    Y = read_outcome(Y)
    n_units, n_periods = Y.shape
    for name, value, size, none, every in (
        ("n_controls", n_controls, n_units, "no control", "no treated unit"),
        ("n_pre", n_pre, n_periods, "no untreated period", "no treated period"),
    ):
        if not is_integer(value) or not 0 < value < size:
            cause = f", which leaves {none if value <= 0 else every}" if is_integer(value) else ""
            raise PanelError(
                f"{name} must be an integer from 1 to {size - 1}, not {value!r}{cause}."
            )
    adoption = np.where(np.arange(n_units) < n_controls, n_periods, n_pre)
    return staggered(Y, adoption, rank, **options)


def fit_panel(
    Y: Any,
    adoption: Any,
    options: Options,
    *,
    covariates: Any = None,
    labels: Labels | None = None,
    clock: Host | None = None,
    starts: Host | None = None,
) -> Fit:
    """`staggered`, with names for messages.

    If periods were dropped, ``clock`` places each column and ``starts`` each unit's adoption
    among the original ones, so that event time still counts them.
    """
    Y, labels = read_outcome(Y), labels or Labels()
    shape = (int(Y.shape[0]), int(Y.shape[1]))
    design = read_design(adoption, shape, labels, clock, starts)
    slabs = open_slabs(Y, read_covariates(covariates, shape), design, options)
    with open_lanes(slabs.lanes):
        solution = solve_panel(slabs, design, options, labels)
    notes = list(find_warnings(solution))
    for message, category in notes:
        warn(message, category)
    return Fit(solution, tuple(message for message, _ in notes))


def apply_weight_trend(fit: Fit, weights: Any, weight_trend: bool | str) -> Fit:
    """Do what `estimate`'s keyword of that name asks for."""
    if weights is None or not weight_trend:
        return fit
    return fit.with_weight_trend(weights, if_needed=weight_trend == "auto")
