"""Choose a route, run it, and run it again more precisely if rounding spoilt it."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.dask_slabs import DaskSlabs
from .._data.design import Design
from .._data.sizing import CELL_BYTES
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._errors import PanelError
from .._options import Options
from .dense import factor_dense
from .factors import Corners, Grams, NotFinite, spare_cells
from .gram import factor_gram, measure_grams
from .randomized import EXTRA, corner_bytes, factor_randomized, leading_directions

Costs = dict[str, tuple[float, float]]

# Rough speeds of two CPU cores. Only their ratios matter.
_FLOP, _CELL = 2.5e-11, 1e-9  # seconds a multiply or add in a product, and to read a cell
_CALLS = 1e-4  # seconds of the Python around a corner
_TYPICAL_PASSES = 3
_ANCHOR_SPACING = 8  # cohorts; closer anchors save little more
_FAINT = 3.0  # times a corner's floor
_PATIENCE = 30.0  # seconds that a direct route may take to rescue another
_GRAM_SHARE = 0.25  # of a memory limit, for Gram matrices that are kept
_BLEND_FEATURES = 5  # beyond the factor model's: its windows, and most often no further vector
_SMALL_BYTES = 2**25  # working memory that no limit or panel is too small for


def _eigh(n: Host) -> float:
    return float(2e-5 * len(n) + (9e-8 + 6e-11 * n) @ n**2)


def route_costs(design: Design, rank: int) -> Costs:
    """Modelled seconds and bytes of each route. "wide" is the Gram route on the units' side."""
    k, n_periods = design.k, design.shape[1]
    rows, heights, n_pre = (x.astype(float) for x in (design.sizes, design.heights, design.n_pre))
    cells, short, untreated = heights * n_pre, np.minimum(heights, n_pre), rows * n_pre
    width, largest = rank + EXTRA, cells.max()
    gathering = k * _CALLS + 4 * _CELL * cells.sum()
    krylov_pass = untreated @ (1.5 * _CELL + 4 * _FLOP * width * np.arange(k, 0, -1))
    krylov_algebra = (5 + k) * _CALLS + 30 * _CELL * k * n_periods * width
    return {
        "exact": (gathering + 12 * _FLOP * cells @ short + 2 * _eigh(short), 48 * largest),
        "gram": (
            untreated @ (_CELL + _FLOP * n_pre) + _eigh(n_pre),
            8 * (n_pre @ n_pre + 6 * n_periods**2),
        ),
        "wide": (
            gathering + _FLOP * cells @ heights + _eigh(heights),
            16 * largest + 8 * untreated.sum() + 32 * heights[-1] ** 2,
        ),
        "randomized": (
            _TYPICAL_PASSES * (krylov_pass + krylov_algebra),
            8 * 4 * k * width * n_periods + corner_bytes(design, width),
        ),
    }


def _route_bytes(limit: int | None) -> float:
    """What a streaming route may hold beside its slabs."""
    return np.inf if limit is None else max(limit / 2, _SMALL_BYTES)


def _feasible(slabs: Slabs, costs: Costs, limit: int | None) -> dict[str, float]:
    """The seconds of those routes that stay within the limit."""
    whole = np.inf if limit is None else limit
    if isinstance(slabs, DaskSlabs):
        whole = 0
    elif limit is None and not slabs.may_keep:
        whole = _SMALL_BYTES
    streamed = _route_bytes(limit)
    room = {"exact": whole, "wide": whole, "gram": streamed, "randomized": streamed}
    return {name: seconds for name, (seconds, size) in costs.items() if size <= room[name]}


def choose_route(slabs: Slabs, design: Design, rank: int, options: Options) -> str:
    """The route asked for, or the fastest. One that cannot stream is refused here."""
    costs = route_costs(design, rank)
    seconds = _feasible(slabs, costs, options.limit)
    if options.svd != "auto":
        names: tuple[str, ...] = ("gram", "wide") if options.svd == "gram" else (options.svd,)
        seconds = {name: seconds[name] for name in names if name in seconds}
    if seconds:
        # Corners that are too large for the GPU would be factored on the host: the last resort.
        too_large = {name for name in ("exact", "wide") if costs[name][1] > slabs.budget.size}
        return min(seconds, key=lambda name: (name in too_large, seconds[name]))
    if options.svd == "exact":
        raise PanelError(
            'svd="exact" holds whole corners in memory, so it cannot stream or run on Dask. Use '
            'svd="auto", or load the panel and drop memory_limit.'
        )
    names = ("gram", "randomized") if options.svd == "auto" else (options.svd,)
    needed = 2 * min(costs[name][1] for name in names)
    raise _limit_error(
        design, f"svd={options.svd!r}", max(needed, least_limit(design, rank, options))
    )


def least_limit(design: Design, rank: int, options: Options) -> float:
    """The memory limit that the blocks' tables need, which no streaming can split.

    With p features, about seven are k x k x p x p and two are k x T x p x p at the peak.
    """
    features = rank + options.fixed_effects + 1 + _BLEND_FEATURES * (options.method == "blend")
    tables = 8 * features**2 * design.k * (7 * design.k + 2 * design.shape[1])
    if (needed := tables / (1 - _GRAM_SHARE)) <= _SMALL_BYTES:
        return 0.0
    return max(needed, tables + 2 * _SMALL_BYTES)  # the route and the slabs each take that much


def leave_room(slabs: Slabs, design: Design, rank: int, options: Options) -> Slabs:
    """The same panel in slabs that fit into what the blocks' tables leave of the limit."""
    if options.limit is None or not (tables := least_limit(design, rank, options)):
        return slabs
    cells = int(max(options.limit - tables, _SMALL_BYTES)) // CELL_BYTES
    return replace(slabs, cells=min(slabs.cells, max(cells, design.shape[1])))


def check_limit(design: Design, rank: int, options: Options) -> None:
    needed = least_limit(design, rank, options)
    if options.limit is not None and needed > options.limit:
        raise _limit_error(design, f"method={options.method!r} at rank {rank}", needed)


def _limit_error(design: Design, what: str, needed: float) -> PanelError:
    return PanelError(
        f"With {design.k} cohorts and {design.shape[1]:,} periods, {what} needs a "
        f"memory_limit of at least {np.ceil(needed / 1e6):,.0f} MB. Raise the limit."
    )


def spare_bytes(design: Design, limit: int | None) -> float:
    """What may be spent on keeping Gram matrices."""
    return (
        max(_SMALL_BYTES, 2 * int(design.sizes @ design.n_pre))
        if limit is None
        else limit * _GRAM_SHARE
    )


def _anchors(slabs: Slabs, design: Design, rank: int, limit: int | None) -> Grams:
    """Gram matrices of evenly spaced corners, as many as have room, if they save half the work."""
    n_pre, rows = design.n_pre.astype(float), design.sizes.astype(float)
    count = int(min(spare_bytes(design, limit) / np.mean(8 * n_pre**2), design.k / _ANCHOR_SPACING))
    if count < 2:
        return {}
    corners = np.arange(count) * design.k // count
    anchor = corners[np.searchsorted(corners, np.arange(design.k), side="right") - 1]
    vectors = _TYPICAL_PASSES * (rank + EXTRA)
    without = 4 * vectors * design.heights @ n_pre
    products = 2 * n_pre + 4 * (design.heights - design.heights[anchor])
    if rows @ n_pre**2 + vectors * products @ n_pre + design.k * _CALLS / _FLOP > without / 2:
        return {}
    return measure_grams(slabs, design, corners)


def factor_corners(
    slabs: Slabs,
    design: Design,
    rank: int,
    options: Options,
    sample: Host,
    *,
    survey: bool = False,
    guess: Host | None = None,
    grams: Grams | None = None,
) -> tuple[Corners, Slabs]:
    """The corners, and the slabs at the precision that they turned out to need.

    Any ``grams`` were measured on these slabs before, and spare a pass.
    """
    route, fixed = choose_route(slabs, design, rank, options), bool(options.fixed_effects)
    if route == "exact" and slabs.reading.dtype != slabs.backend.wide:
        slabs = slabs.with_reading(dtype=slabs.backend.wide)
    can_widen = slabs.reading.dtype != slabs.backend.wide
    try:
        if route == "gram":
            corners = factor_gram(slabs, design, rank, fixed, grams or {})
        elif route != "randomized":
            corners = factor_dense(slabs, design, rank, fixed, route.replace("wide", "gram"))
        else:
            anchors = grams or _anchors(slabs, design, rank, options.limit)
            if guess is None and not survey:
                guess = leading_directions(sample, rank, fixed)
            # The choice of rank must depend on neither the seed nor the order of rows.
            seed = 0 if options.rank == "auto" else options.seed
            how = (seed, guess, survey, _route_bytes(options.limit))
            corners = factor_randomized(slabs, design, rank, fixed, anchors, *how)
    except NotFinite:
        if not (can_widen and np.max(np.abs(sample), initial=0) > 1e12):
            raise
        corners = None  # float32 overflowed
    again = partial(factor_corners, design=design, rank=rank, sample=sample, survey=survey)
    blurred = corners is None or (route != "exact" and _blurred(corners, design, slabs))
    if corners is None or (blurred and can_widen):
        return again(slabs.with_reading(dtype=slabs.backend.wide), options=options)

    def can_afford(*names: str) -> bool:
        seconds = _feasible(slabs, route_costs(design, rank), options.limit)
        return options.svd == "auto" and any(seconds.get(n, np.inf) < _PATIENCE for n in names)

    if blurred and _has_faint_factor(corners, design) and can_afford("exact"):
        return again(slabs, options=replace(options, svd="exact"))
    if not (corners.converged or survey) and can_afford("gram", "wide"):
        return again(slabs, options=replace(options, svd="gram"))
    return _measure_residuals(corners, design, slabs) if blurred else corners, slabs


def _has_faint_factor(corners: Corners, design: Design) -> bool:
    """Whether a factor that a corner has room for is close to the rounding error."""
    room = np.minimum(design.heights, design.n_pre) - corners.fixed_effects
    faint = corners.values <= _FAINT * corners.floor[:, None]
    return bool(np.any(faint & (np.arange(corners.rank) < room[:, None])))


def _blurred(corners: Corners, design: Design, slabs: Slabs) -> bool:
    """Whether rounding hides a factor, or could move a residual sum of squares by 0.1%."""
    info = np.finfo(slabs.reading.dtype)
    rounding = info.eps * corners.energy + np.finfo(float).eps * corners.residuals()[:, 0]
    underflow = corners.energy * info.eps < design.heights * design.n_pre * float(info.tiny)
    has_residual = spare_cells(design, corners.rank + corners.fixed_effects) > 0
    inexact = has_residual & (corners.residual < 1e3 * rounding)
    return bool(np.any(inexact | underflow)) or _has_faint_factor(corners, design)


def _add_residuals(basis: Host, origin: Host, n_pre: Host, slab: Slab, totals: Totals) -> None:
    for c in range(slab.cohort, len(n_pre)):
        stop = int(n_pre[c])
        vectors = slab.shared(basis)[c, :, :stop]
        values = slab.pre[:, :stop] - slab.shared(origin)[c, :stop]
        values -= (values @ vectors.T) @ vectors
        totals["residual"][c] += slab.xp.sum(slab.wide(slab.backend.sum_squares(values, -1)))


def _measure_residuals(corners: Corners, design: Design, slabs: Slabs) -> Corners:
    visit = partial(_add_residuals, corners.basis(design), corners.origin, design.n_pre)
    residual = slabs.accumulate("Residuals", visit, {"residual": (design.k,)})["residual"]
    return replace(corners, residual=residual)
