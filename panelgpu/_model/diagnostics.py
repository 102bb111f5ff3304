"""What a fit reports about itself, and its warnings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._corners.factors import spare_cells
from .._data.backend import Host
from .._errors import ConvergenceWarning, PanelWarning, RankWarning
from .attrition import find_attrition
from .pipeline import Solution

# The top singular value of pure noise passes its edge by less than this, even in small corners.
_EDGE_MARGIN = 1.1


@dataclass(frozen=True)
class Diagnostics:
    """How a fit was computed, and how well the data meet the method's conditions.

    Attributes
    ----------
    route : str
        "exact", "gram" or "randomized".
    passes : int
        Passes over the untreated cells that the fit took.
    converged : bool
        Whether every iteration reached its tolerance.
    singular_values : ndarray
        The leading singular values of each corner, from the never treated (row 0) to the
        earliest adopters; with fixed effects, after demeaning.
    noise_std : float
        The standard deviation of the noise in a cell, from the never-treated units.
    noise_level : float
        The paper's noise level, ``omega / (sigma_r sqrt(min(N1, T1)))``, in the worst block. Its
        theory needs this to be well below 1. It is 0 at rank 0.
    conditioning : tuple of float
        The paper's ``c_l`` and ``c_u``: the extreme eigenvalues of ``U1'U1 N / N1`` and
        ``V1'V1 T / T1`` over all blocks. Near 1 is ideal; a small first value means that the
        controls or the pre-periods barely show some factor.
    rank_errors : dict or None
        With ``rank="auto"``, each candidate's mean squared forecast error on left-out controls.
        In a large panel it comes from a sample of them, and is good to about 3%.
    rank_optimism : float
        The factor by which placebo variances were raised for having chosen the rank.
    capped_cohorts, capped_periods : dict
        Adoption columns, and columns, that use a lower rank than the fit's, with that rank.
    filled_cells : int
        Untreated cells that were missing and filled.
    iterations : int
        Iterations of the fill and the slopes; 0 if there were neither.
    notes : tuple of str
        The warnings that the fit gave.
    plan : dict
        Each shortcut that depends on the panel's size, such as ``"main_sample"``, with its
        ``"value"`` and the ``"reason"`` for it. No query changes the plan.
    """

    route: str
    passes: int
    converged: bool
    singular_values: Host = field(repr=False)
    noise_std: float
    noise_level: float
    conditioning: tuple[float, float]
    rank_errors: dict[int, float] | None
    rank_optimism: float
    capped_cohorts: dict[int, int]
    capped_periods: dict[int, int]
    filled_cells: int
    iterations: int
    notes: tuple[str, ...]
    plan: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)


def _caps(solution: Solution) -> tuple[dict[int, int], dict[int, int]]:
    """Cohorts below the fit's rank throughout, and periods that hold a cohort below its own."""
    model = solution.model
    cohorts = np.flatnonzero(model.corner_ranks[1:] < solution.rank) + 1
    held_down = model.treated & (model.ranks < model.corner_ranks[:, None])
    periods = np.flatnonzero(held_down.any(axis=0))
    by_period = np.where(held_down, model.ranks, solution.rank).min(axis=0)
    return (
        dict(zip(model.n_pre[cohorts].tolist(), model.corner_ranks[cohorts].tolist(), strict=True)),
        dict(zip(periods.tolist(), by_period[periods].tolist(), strict=True)),
    )


def find_warnings(solution: Solution) -> Iterator[tuple[str, type[PanelWarning]]]:
    design, model, labels = solution.design, solution.model, solution.labels
    corners, joint, options = solution.blocks.corners, solution.joint, solution.options
    rank, is_auto = solution.rank, options.rank == "auto"
    cohorts, periods = _caps(solution)
    advice = "" if options.se == "placebo" else ' Only se="placebo" allows for the omitted factors.'
    if not is_auto and rank < int(options.rank):
        yield (
            f"Rank {options.rank} is capped at {rank}: no cohort has the pre-periods, the controls "
            f"and the variation for more.{advice}",
            RankWarning,
        )
    if cohorts:
        units = labels.name_units(np.flatnonzero(np.isin(design.adoption, list(cohorts))))
        yield (
            f"The rank is capped, to as low as {min(cohorts.values())}, for {units}: adoption in "
            f"{labels.name_periods(sorted(cohorts))} leaves too few pre-periods or controls for "
            f"rank {rank}.{advice}",
            RankWarning,
        )
    if periods:
        yield (
            f"The rank is capped, to as low as {min(periods.values())}, in "
            f"{labels.name_periods(list(periods))}: the controls there cannot carry rank "
            f"{rank}.{advice}",
            RankWarning,
        )
    if not is_auto:
        yield from _unsupported(solution)
    spare = spare_cells(design, rank)[0] / (design.heights[0] * design.n_pre[0])
    if (
        options.se == "homoskedastic"
        and not (model.fixed_effects or model.has_holes)
        and spare < 0.5
    ):
        yield (
            f"Rank {rank} uses up {1 - spare:.0%} of the never-treated cells' degrees of freedom, "
            'so the paper\'s standard errors are too small. Use a lower rank, or se="placebo".',
            RankWarning,
        )
    if not corners.converged:
        yield (
            f"The randomized route did not converge: its error is about {corners.error:.2g} "
            f"standard errors. Singular values {rank} and {rank + 1} are nearly equal, so try "
            'another rank, or svd="gram".',
            ConvergenceWarning,
        )
    if joint is not None and joint.dof == 0:
        yield (
            "A covariate varies in little but one cluster, so the clusters cannot measure its "
            "slope's error. The slopes' standard errors are by unit, and may be too small.",
            PanelWarning,
        )
    yield from find_attrition(solution)
    if joint is not None and not joint.converged:
        yield (
            f"The fill and the slopes did not converge in {joint.iterations} iterations. Use a "
            "lower rank, or drop the units and periods with the most missing cells.",
            ConvergenceWarning,
        )


def _unsupported(solution: Solution) -> Iterator[tuple[str, type[PanelWarning]]]:
    design, model = solution.design, solution.model
    edge = np.sqrt(model.corner_noise) * (np.sqrt(design.heights) + np.sqrt(design.n_pre))
    clear = np.sum(model.values > _EDGE_MARGIN * edge[:, None], axis=1)
    weak = np.flatnonzero(clear < model.corner_ranks)
    if weak.size:
        c = weak[np.argmin(clear[weak])]
        yield (
            f"The data do not support rank {solution.rank}: in {weak.size} of {design.k} corners "
            f"the last factor is no larger than noise. The corner of {design.heights[c]:,} units "
            f'by {design.n_pre[c]:,} periods shows {clear[c]}. Use a lower rank, or rank="auto".',
            RankWarning,
        )


def _conditions(solution: Solution) -> tuple[float, tuple[float, float]]:
    design, model, blocks = solution.design, solution.model, solution.blocks
    first_period = design.n_pre[blocks.corner] - 1
    ranks = model.ranks[blocks.cohort, first_period]
    keep = blocks.keep(ranks)
    both, identity = keep[:, :, None] & keep[:, None, :], np.eye(keep.shape[1])
    spectra = np.linalg.eigvalsh(np.where(both, np.stack([blocks.units, blocks.periods]), identity))
    # The upper matrix holds N1 of the block's N units, and so that share of sigma_r squared.
    weakest = np.pad(model.values, ((0, 0), (1, 0)), constant_values=np.inf)[blocks.corner, ranks]
    controls, n_pre = design.heights[blocks.corner], design.n_pre[blocks.cohort]
    energy = model.noise[blocks.cohort, first_period] * controls * design.n_pre[blocks.corner]
    level = np.sqrt(energy / np.minimum(controls, n_pre)) / weakest
    return float(level.max()), (float(spectra.min()), float(spectra.max()))


def diagnose(solution: Solution, passes: int, notes: tuple[str, ...]) -> Diagnostics:
    model, corners = solution.model, solution.blocks.corners
    joint, choice = solution.joint, solution.choice
    return Diagnostics(
        corners.route,
        passes,
        corners.converged and (joint is None or joint.converged),
        corners.values.copy(),
        float(np.sqrt(model.corner_noise[0])),
        *_conditions(solution),
        None if choice is None else choice.errors,
        1.0 if choice is None else choice.optimism,
        *_caps(solution),
        int(model.sizes @ model.n_pre - model.observed.sum()),
        0 if joint is None else joint.iterations,
        notes,
        solution.plan.describe(),
    )
