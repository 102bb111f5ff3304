"""From slabs to a model: fill and adjust if need be, factor, choose the rank, solve the blocks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._corners.factors import Corners, Grams, NotFinite
from .._corners.gram import cut_grams
from .._corners.routes import (
    check_limit,
    choose_route,
    factor_corners,
    least_limit,
    leave_room,
    spare_bytes,
)
from .._data.backend import Host
from .._data.design import Design
from .._data.slab import TRAITS
from .._data.slabs import Slabs
from .._data.source import level_of, sample_controls
from .._data.strata import Samples
from .._errors import Labels, PanelError
from .._options import Options
from .alternation import Observed, fit_joint, refine_joint
from .blocks import Blocks, Model, blocks_of, build_model
from .census import small_panel, take_census
from .joint import Joint
from .limits import block_limits, check_corners, check_design, may_cap, singular_block
from .moments import measure_moments
from .plan import Plan, Spacing, joint_spacing, make_plan
from .rank import FIRST_CANDIDATES, Choice, choose_rank, largest_candidate
from .sampling import draw_samples
from .traits import check_unit_covariates

# Up to this share of the units may have holes for the others to be worth slabs of their own.
_MOSTLY = 0.8


@dataclass(frozen=True, eq=False)
class Solution:
    """All that a fit consists of."""

    slabs: Slabs
    design: Design
    options: Options
    labels: Labels
    plan: Plan
    rank: int
    model: Model
    blocks: Blocks
    joint: Joint | None
    choice: Choice | None
    survey: Corners | None  # at the largest candidate rank, if the data have not changed since
    drawn: list[Samples]  # holds the samples of the controls, once they have been drawn

    @property
    def samples(self) -> Samples:
        if not self.drawn:
            corners, limit = self.blocks.corners, self.options.limit
            self.drawn.append(draw_samples(self.slabs, self.design, corners, self.plan, limit))
        return self.drawn[0]


def solve_panel(slabs: Slabs, design: Design, options: Options, labels: Labels) -> Solution:
    """Fit the panel. A complete one is not read in advance to find out that it is complete."""
    observed = design.sizes[:, None] * ~design.treated
    check_design(design, observed, options, labels)
    if not slabs.may_keep:  # a route that cannot stream is refused before anything is read
        choose_route(slabs, design, rank := _first_rank(design, observed, options), options)
        if options.rank != "auto":
            check_limit(design, rank, options)
    sample = sample_controls(slabs, design)
    slabs = slabs.with_reading(level=level_of(sample, slabs.reading.dtype))
    has_covariates = len(slabs.data_names) > 1 or TRAITS in slabs.arrays
    if not has_covariates and np.isfinite(sample).all():
        with suppress(NotFinite):
            return _Solver(design, options, labels, observed, sample).solve(slabs)
    slabs, spacing = slabs.in_cache(), joint_spacing(slabs, design, options.limit)
    slabs = slabs.keeping(spacing is None)
    census = take_census(slabs, design, spacing, options.missing == "fill", labels)
    check_design(design, census.observed, options, labels)
    with suppress(NotFinite):
        if has_covariates or census.observed.sum() < observed.sum():
            solver = _Solver(design, options, labels, census.observed, sample[:0])
            small = Observed(*small_panel(slabs, design, census), labels) if spacing else None
            if spacing and 0 < census.incomplete.mean() < _MOSTLY:
                slabs = slabs.with_incomplete(census.incomplete)
            del census
            return solver.solve_jointly(slabs, small, spacing)
    raise PanelError("Y is too large to be squared in floating point. Rescale it.")


def solve_earlier(solution: Solution, design: Design) -> Solution:
    """The model at the same rank with each adoption moved back, from what the fit has kept."""
    options, labels = replace(solution.options, rank=solution.rank, cap_rank=True), solution.labels
    slabs = solution.slabs.with_design(design.cohort_of, design.n_pre)
    if solution.joint is not None:
        earlier = solve_panel(slabs, design, options, labels)
    else:
        observed = design.sizes[:, None] * ~design.treated
        check_design(design, observed, options, labels)
        solver = _Solver(design, options, labels, observed, sample_controls(slabs, design))
        earlier = solver.solve(slabs, cut_grams(solution.blocks.corners.grams, design))
    samples = solution.samples.moved(solution.design, design).with_arrays_of(earlier.slabs)
    return replace(earlier, choice=solution.choice, drawn=[samples])


def _first_rank(design: Design, observed: Host, options: Options) -> int:
    limits = block_limits(design, observed, options)
    if options.rank == "auto":
        return min(FIRST_CANDIDATES, largest_candidate(design, limits, options.fixed_effects))
    return int(min(int(options.rank), limits[design.blocks].max()))


@dataclass(frozen=True, eq=False)
class _Factored:
    """The corners at some rank, and any choice of rank that they have served."""

    slabs: Slabs
    corners: Corners
    plan: Plan
    choice: Choice | None = None
    samples: Samples | None = None


@dataclass(frozen=True, eq=False)
class _Solver:
    design: Design
    options: Options
    labels: Labels
    observed: Host
    first_rows: Host
    joint_sample: Spacing | None = None

    def solve(self, slabs: Slabs, grams: Grams | None = None) -> Solution:
        """For a complete panel without covariates."""
        return self._finish(self._survey(slabs, grams))

    def solve_jointly(
        self, slabs: Slabs, small: Observed | None, spacing: Spacing | None
    ) -> Solution:
        """Fill the holes and take out the covariates, at the rank that the forecasts will have.

        The rank is chosen on a rough fill at the largest candidate, as a fill at a lower rank
        would confirm itself. If the ``small`` panel, a sample, makes a clear choice, that fill is
        spared, unless all units go on to choose otherwise.
        """
        panel, start, solver = Observed(slabs, self.design, self.observed, self.labels), None, self
        if small is not None and small.design.k > 1:
            with suppress(PanelError, NotFinite):  # all units may show what the sample does not
                start, solver = self._fit_sample(small), replace(self, joint_sample=spacing)
        if solver is self or small is None:
            check_unit_covariates(slabs, self.design, self.labels)
            small = panel = replace(panel, slabs=slabs.keeping())
            if self.options.rank != "auto":
                start = self._fit(panel, _first_rank(self.design, self.observed, self.options))

        def refined(joint: Joint) -> Slabs:
            return _adjusted(panel, joint if small is panel else refine_joint(panel, small, joint))

        if start is None:
            found = solver._survey_roughly(panel, small)
        else:
            found = solver._survey(refined(start))
        if found.choice is None or (start is not None and start.rank == found.choice.rank):
            return solver._finish(found)
        return solver._finish(found, refined(self._fit(small, found.choice.rank)))

    @property
    def _fixed(self) -> bool:
        return bool(self.options.fixed_effects)

    def _fit(self, panel: Observed, rank: int, roughly: bool = False) -> Joint:
        return fit_joint(panel, rank, self._fixed, roughly)

    def _fit_sample(self, small: Observed) -> Joint | None:
        """At the rank asked for, or at the one that it chooses; None if that is a close call."""
        options = replace(self.options, svd="auto", memory_limit=None)
        check_design(small.design, small.counts, options, self.labels)
        check_unit_covariates(small.slabs, small.design, self.labels)
        if options.rank != "auto":
            return self._fit(small, _first_rank(self.design, self.observed, self.options))
        solver = _Solver(small.design, options, self.labels, small.counts, self.first_rows)
        choice = solver._survey_roughly(small, small).choice
        return self._fit(small, choice.rank) if choice is not None and choice.is_clear else None

    def _survey_roughly(self, panel: Observed, source: Observed) -> _Factored:
        """With a fill from a few steps on ``source``. Its last factors would never settle."""
        return self._survey(
            panel.slabs, fill=lambda rank: _adjusted(panel, self._fit(source, rank, roughly=True))
        )

    def _survey(
        self, slabs: Slabs, grams: Grams | None = None, fill: Callable[[int], Slabs] | None = None
    ) -> _Factored:
        """Factor at the rank asked for, or at more and more candidates until one is chosen."""
        design, options, observed = self.design, self.options, self.observed
        limits = block_limits(design, observed, options)
        rank, is_auto = _first_rank(design, observed, options), options.rank == "auto"
        plan = samples = None
        while True:
            slabs, grams = (slabs, grams) if fill is None else (fill(rank), None)
            corners, slabs = self._factor(slabs, rank, grams, survey=is_auto)
            plan = plan or make_plan(
                slabs, design, corners, observed, options.limit, self.joint_sample
            )
            if not is_auto:
                return _Factored(slabs, corners, plan)
            if samples is None:
                samples = draw_samples(slabs, design, corners, plan, options.limit)
            else:
                samples = samples.with_arrays_of(slabs)
            choice = choose_rank(slabs, design, corners, limits, observed, plan, samples)
            wider = min(2 * rank, largest_candidate(design, limits, self._fixed))
            if choice.rank < rank or wider == rank:
                return _Factored(slabs, corners, plan, choice, samples)
            rank, grams = wider, corners.grams

    def _finish(self, found: _Factored, refilled: Slabs | None = None) -> Solution:
        """Solve the blocks at the chosen rank. ``refilled`` slabs must be factored again."""
        design, options, observed = self.design, self.options, self.observed
        slabs, corners, survey = found.slabs, found.corners, None
        rank = _first_rank(design, observed, options)
        if found.choice is not None:
            check_limit(design, rank := found.choice.rank, options)
            if refilled is not None:
                corners, slabs = self._factor(refilled, rank, None)
            else:
                survey, corners = corners, corners.truncated(rank)
                if rank > corners.settled:
                    corners, slabs = self._factor(slabs, rank, corners.grams, guess=corners.vectors)
        drawn = [] if found.samples is None else [found.samples]
        if slabs.reading is not found.slabs.reading:
            drawn = [samples.with_arrays_of(slabs) for samples in drawn]

        moments = measure_moments(slabs, design, corners, np.arange(design.k))
        size = sum(gram.nbytes for gram in corners.grams.values())
        is_tight = size + least_limit(design, rank, options) > (options.limit or np.inf)
        if is_tight or size > spare_bytes(design, options.limit):
            corners = replace(corners, grams={})
        blocks = blocks_of(design, corners, moments)
        limits = block_limits(design, observed, options)
        ranks = np.minimum(limits[blocks.cohort, blocks.corner], blocks.regular)
        failing = np.flatnonzero(ranks < (int(not self._fixed) if may_cap(options) else rank))
        if failing.size:
            first = failing[0]
            raise singular_block(
                design, blocks.cohort[first], blocks.corner[first], rank, self.labels
            )
        model, joint = build_model(blocks, ranks, observed), _joint_of(slabs)
        fit = (found.plan, int(ranks.max()), model, blocks, joint, found.choice, survey, drawn)
        slabs = leave_room(slabs, design, rank, options)
        return Solution(slabs, design, options, self.labels, *fit)

    def _factor(
        self,
        slabs: Slabs,
        rank: int,
        grams: Grams | None,
        survey: bool = False,
        guess: Host | None = None,
    ) -> tuple[Corners, Slabs]:
        design, options = self.design, self.options
        if guess is None and (joint := _joint_of(slabs)) is not None:
            guess = joint.basis[int(self._fixed) :][:rank]
        corners, slabs = factor_corners(
            slabs, design, rank, options, self.first_rows, survey=survey, guess=guess, grams=grams
        )
        check_corners(design, corners, options, self.labels)
        return corners, slabs


def _adjusted(panel: Observed, joint: Joint) -> Slabs:
    return panel.slabs.keeping().with_reading(adjustment=replace(joint, has_holes=panel.has_holes))


def _joint_of(slabs: Slabs) -> Joint | None:
    return cast(Joint | None, slabs.reading.adjustment)
