"""The estimator for a panel held as an N x T array."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np

from ._alignment import aligned, labels_of
from ._analysis.never_treated import check_clusters
from ._analysis.overlap import find_extrapolation
from ._data.array import ArrayLike
from ._data.backend import Host
from ._data.design import Design, read_design
from ._data.lanes import open_lanes
from ._data.packed import unpacked
from ._data.scalars import takes_device_scalars
from ._data.slab import CLUSTERS, TRAITS
from ._data.source import open_slabs, read_covariates, read_outcome, read_unit_covariates
from ._errors import ExtrapolationWarning, Labels, PanelError, PanelWarning, warn
from ._fit import Fit
from ._forecast.pipeline import fit_forecast
from ._grouping import factorize
from ._model.diagnostics import find_warnings
from ._options import Method, Missing, Options, Rank, Route, StandardError, is_integer
from ._screening import screen


class _DefaultRank(int):
    """Marks the default rank, to tell it from the same number passed by the caller."""


class _DefaultError(str):
    """Marks the default kind of standard error in the same way."""


_RANK, _SE = _DefaultRank(3), cast(StandardError, _DefaultError("homoskedastic"))


@takes_device_scalars
def staggered(
    Y: ArrayLike,
    adoption: ArrayLike,
    rank: Rank = _RANK,
    *,
    method: Method = "factor",
    fixed_effects: bool = False,
    se: StandardError = _SE,
    second_order: bool = False,
    covariates: ArrayLike | Sequence[ArrayLike] | None = None,
    unit_covariates: ArrayLike | None = None,
    cluster: ArrayLike | list[str] | None = None,
    missing: Missing = "error",
    svd: Route = "auto",
    device: str | None = None,
    memory_limit: int | str | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """Estimate counterfactuals under staggered adoption (Yan and Wainwright's Algorithm 2).

    The defaults are the paper's estimator and standard errors. With ``method="blend"`` they
    are ``rank="auto"`` and ``se="placebo"``, and with ``cluster`` the latter.

    Parameters
    ----------
    Y : array, N x T
        Outcomes: a NumPy, CuPy, PyTorch, Dask or Zarr array, or a memory map, with rows in any
        order. The fit uses no treated cell, so those may hold anything. With a DataFrame, other
        pandas arguments are matched to it by label, unless they have a default index.
    adoption : array
        Each unit's first treated column; T or more, or inf, is never. Or an N x T boolean mask
        of the treated cells.
    rank : int or "auto"
        The number of factors, beyond any fixed effects. "auto" takes the rank that best
        forecasts left-out controls, and caps it for cohorts that cannot carry it.
    method : {"factor", "blend"}
        The paper's forecast, or an average of it with ridge forecasts that trust recent periods
        more. The blend is the more accurate on real panels.
    fixed_effects : bool
        Add unit and period effects. Rank 0 is then difference-in-differences. Without them the
        blend shrinks a unit's level towards the controls'.
    se : {"homoskedastic", "heteroskedastic", "placebo"}
        The first two assume independent noise, and their intervals are for a cell's untreated
        mean. "placebo" measures the forecast's error on the controls; it allows serial
        correlation, and its intervals are for the untreated outcome itself.
    second_order : bool
        Add the term of the paper's appendix A.1 to homoskedastic variances. It matters for
        cells whose unit and period both have almost no loading.
    covariates : list of N x T arrays, or an N x T x p array, optional
        Their slopes are estimated with the factors, from untreated cells.
    unit_covariates : array, N or N x m, optional
        Traits that do not change over time. Each gets a path over time of its own.
    cluster : array, optional
        A label for each unit. Averages and the pre-trend check then allow for shocks that the
        units of a cluster share. Estimates do not change.
    missing : {"error", "fill"}
        Whether NaN in an untreated cell is an error, or is filled from the model.
    svd : {"auto", "exact", "gram", "randomized"}
        How the corners are factored. "auto" takes the fastest, by a cost model.
    device : {None, "auto", "cpu", "cuda", "cuda:1", ...}
        None computes where Y lives. "cuda" computes a host array on the GPU and returns host
        results. "auto" does that if a GPU works and the panel is large enough to gain.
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
    if rank is _RANK:
        rank = "auto" if method == "blend" else int(_RANK)
    if se is _SE:
        se = "placebo" if method == "blend" or cluster is not None else "homoskedastic"
    options = Options.among(locals())
    labels = labels_of(Y)
    return fit_panel(
        Y,
        aligned(adoption, labels, "adoption"),
        options,
        covariates=aligned(covariates, labels, "covariates"),
        unit_covariates=aligned(unit_covariates, labels, "unit_covariates", by_period=False),
        cluster=aligned(cluster, labels, "cluster"),
        labels=labels,
        search="untreated",
    )


@takes_device_scalars
def four_block(
    Y: ArrayLike,
    n_controls: int,
    n_pre: int,
    rank: Rank = _RANK,
    *,
    method: Method = "factor",
    fixed_effects: bool = False,
    se: StandardError = _SE,
    second_order: bool = False,
    covariates: ArrayLike | Sequence[ArrayLike] | None = None,
    unit_covariates: ArrayLike | None = None,
    cluster: ArrayLike | list[str] | None = None,
    missing: Missing = "error",
    svd: Route = "auto",
    device: str | None = None,
    memory_limit: int | str | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """Estimate counterfactuals when all treated units adopt at once (Algorithm 1).

    Parameters
    ----------
    Y : array, N x T
        Outcomes, with the controls in the first rows.
    n_controls, n_pre : int
        The cells ``Y[n_controls:, n_pre:]`` are treated.
    rank, method, fixed_effects, se, second_order, covariates, unit_covariates, cluster
        As in `staggered`.
    missing, svd, device, memory_limit, seed, progress
        As in `staggered`.

    Returns
    -------
    Fit
    """
    arguments = dict(locals())
    n_units, n_periods = read_outcome(Y).shape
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
    del arguments["n_controls"], arguments["n_pre"]
    return staggered(adoption=adoption, **arguments)


def fit_panel(
    Y: Any,
    adoption: Any,
    options: Options,
    *,
    covariates: Any = None,
    unit_covariates: Any = None,
    cluster: Any = None,
    labels: Labels | None = None,
    clock: Host | None = None,
    starts: Host | None = None,
    search: Any = "all",
) -> Fit:
    """`staggered`, with names for messages.

    If periods were dropped, ``clock`` places each column and ``starts`` each unit's adoption
    among the original ones, so that event time still counts them. ``search`` says which cells
    `screen` looks at: "all", "untreated", or None to skip it.
    """
    Y, labels = unpacked(read_outcome(Y)), labels or Labels()
    shape = (int(Y.shape[0]), int(Y.shape[1]))
    design = read_design(adoption, shape, labels, clock, starts)
    layers = [unpacked(x) for x in read_covariates(covariates, shape)]
    slabs = open_slabs(Y, layers, design, options)
    if unit_covariates is not None:
        slabs = slabs.with_arrays(
            **{TRAITS: read_unit_covariates(unit_covariates, shape[0], labels)}
        )
    if cluster is not None:
        slabs = slabs.with_arrays(**{CLUSTERS: _read_clusters(cluster, design, options, labels)})
    with open_lanes(slabs.lanes):
        fitted = fit_forecast(slabs, design, options, labels)
        notes = list(find_warnings(fitted.solution))
        if options.se == "placebo" and (outside := find_extrapolation(fitted.solution)):
            notes.append((outside, ExtrapolationWarning))
    fit = Fit(fitted, tuple(message for message, _ in notes))

    def refit(outcome: Any) -> Fit:
        quiet = replace(options, missing="fill", progress=False)
        rest = {"unit_covariates": unit_covariates, "cluster": cluster, "search": None}
        return fit_panel(outcome, design.adoption, quiet, covariates=layers, **rest)

    if search and (faults := screen(fit, slabs, labels, refit, whole=search == "all")):
        notes += [(message, PanelWarning) for message in faults]
        fit = Fit(fitted, tuple(message for message, _ in notes))
    for message, category in notes:
        warn(message, category)
    return fit


def _read_clusters(cluster: Any, design: Design, options: Options, labels: Labels) -> Host:
    """Check the clusters, and return each unit's number, counted from 0, as an N x 1 array."""
    if options.se != "placebo":
        raise PanelError(
            f'se={options.se!r} takes all noise to be independent. With cluster, use se="placebo".'
        )
    _, codes = factorize(cluster, "cluster")
    if codes.shape != design.shape[:1]:
        raise PanelError(
            f"cluster has shape {codes.shape}. Pass one label a unit, shape {design.shape[:1]}."
        )
    if codes.min() < 0:
        raise PanelError(
            f"cluster has no label for {labels.name_units(np.flatnonzero(codes < 0))}. Give each a "
            "label; a unit that stands alone can have one of its own."
        )
    check_clusters(codes, design)
    return codes.astype(np.int32)[:, None]


def apply_weight_trend(fit: Fit, weights: Any, weight_trend: bool | Literal["auto"]) -> Fit:
    """The fit with a trend by weight: always if True, and under "auto" if it removes a bias."""
    if weights is None or not weight_trend:
        return fit
    return fit.with_weight_trend(weights, if_needed=weight_trend == "auto")
