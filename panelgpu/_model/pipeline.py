"""From slabs to a model: fill and adjust if need be, factor, choose the rank, solve the blocks."""

from dataclasses import dataclass, replace

import numpy as np

from .._corners.factors import Corners, Grams, NotFinite
from .._corners.gram import cut_grams
from .._corners.routes import choose_route, factor_corners, spare_bytes
from .._data.backend import Host
from .._data.design import Design
from .._data.slab import TRAITS
from .._data.slabs import Slabs
from .._data.source import level_of, sample_controls
from .._data.strata import Samples
from .._errors import Labels, PanelError
from .._options import Options
from .alternation import fit_joint
from .blocks import Blocks, Model, blocks_of, build_model
from .holes import count_observed
from .joint import Joint
from .limits import block_limits, check_corners, check_design, may_cap, singular_block
from .moments import measure_moments
from .plan import Plan, make_plan
from .rank import FIRST_CANDIDATES, Choice, choose_rank, largest_candidate
from .sampling import draw_samples
from .traits import check_unit_covariates

# The fill at the largest candidate only feeds the choice of rank; its surplus factors never settle.
_SURVEY_STEPS = 6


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
        choose_route(slabs, design, _first_rank(design, observed, options), options)
    sample = sample_controls(slabs, design)
    slabs = slabs.with_reading(level=level_of(sample, slabs.reading.dtype))
    has_covariates = len(slabs.data_names) > 1 or TRAITS in slabs.arrays
    if not has_covariates:
        try:
            return _Solver(design, options, labels, observed, sample, False).solve(slabs)
        except NotFinite:
            pass
    slabs = slabs.keeping()
    observed = count_observed(slabs, design, options.missing == "fill", labels)
    check_design(design, observed, options, labels)
    check_unit_covariates(slabs, design, labels)
    try:
        if has_covariates or observed.sum() < design.sizes @ design.n_pre:
            return _Solver(design, options, labels, observed, sample[:0], True).solve(slabs)
    except NotFinite:
        pass
    raise PanelError("Y is too large to be squared in floating point. Rescale it.")


def solve_earlier(solution: Solution, design: Design) -> Solution:
    """The model at the same rank with each adoption moved back, from what the fit has kept."""
    options, labels = replace(solution.options, rank=solution.rank, cap_rank=True), solution.labels
    slabs = solution.slabs.with_design(design.cohort_of, design.n_pre)
    if solution.joint is not None:
        return replace(solve_panel(slabs, design, options, labels), choice=solution.choice)
    observed = design.sizes[:, None] * ~design.treated
    check_design(design, observed, options, labels)
    solver = _Solver(design, options, labels, observed, sample_controls(slabs, design), False)
    earlier = solver.solve(slabs, cut_grams(solution.blocks.corners.grams, design))
    samples = solution.samples.moved(solution.design, design)
    earlier.drawn.append(samples.with_arrays_of(earlier.slabs))
    return replace(earlier, choice=solution.choice)


def _first_rank(design: Design, observed: Host, options: Options) -> int:
    limits = block_limits(design, observed, options)
    if options.rank == "auto":
        return min(FIRST_CANDIDATES, largest_candidate(design, limits, options.fixed_effects))
    return int(min(int(options.rank), limits[design.blocks].max()))


@dataclass(frozen=True, eq=False)
class _Solver:
    design: Design
    options: Options
    labels: Labels
    observed: Host
    first_rows: Host
    is_joint: bool

    def solve(self, slabs: Slabs, grams: Grams | None = None) -> Solution:
        design, options, observed = self.design, self.options, self.observed
        limits = block_limits(design, observed, options)
        rank, is_auto = _first_rank(design, observed, options), options.rank == "auto"
        choice = survey = plan = None
        drawn: list[Samples] = []
        while True:
            slabs, joint, corners = self._factor(slabs, rank, grams, survey=is_auto)
            grams = corners.grams
            plan = plan or make_plan(slabs, design, corners, observed, options.limit)
            if not is_auto:
                break
            drawn = drawn or [draw_samples(slabs, design, corners, plan, options.limit)]
            drawn = [drawn[0].with_arrays_of(slabs)]
            choice = choose_rank(slabs, design, corners, limits, observed, plan, drawn[0])
            wider = min(2 * rank, largest_candidate(design, limits, options.fixed_effects))
            if choice.rank < rank or wider == rank:
                break
            rank = wider
        if choice is not None:
            rank, survey = choice.rank, None if self.is_joint else corners
            corners = corners.truncated(rank)
            if self.is_joint or rank > corners.settled:
                slabs, joint, corners = self._factor(slabs, rank, grams, guess=corners.vectors)

        drawn = [samples.with_arrays_of(slabs) for samples in drawn]
        moments = measure_moments(slabs, design, corners, np.arange(design.k))
        size = sum(gram.nbytes for gram in corners.grams.values())
        if self.is_joint or size > spare_bytes(design, options.limit):
            corners = replace(corners, grams={})
        blocks = blocks_of(design, corners, moments)
        ranks = np.minimum(limits[blocks.cohort, blocks.corner], blocks.regular)
        failing = np.flatnonzero(
            ranks < (int(not options.fixed_effects) if may_cap(options) else rank)
        )
        if failing.size:
            first = failing[0]
            raise singular_block(
                design, blocks.cohort[first], blocks.corner[first], rank, self.labels
            )
        model = build_model(blocks, ranks, observed)
        rank, labels = int(ranks.max()), self.labels
        return Solution(
            slabs, design, options, labels, plan, rank, model, blocks, joint, choice, survey, drawn
        )

    def _factor(
        self,
        slabs: Slabs,
        rank: int,
        grams: Grams | None,
        survey: bool = False,
        guess: Host | None = None,
    ) -> tuple[Slabs, Joint | None, Corners]:
        design, options, joint = self.design, self.options, None
        if self.is_joint:
            steps, fixed = _SURVEY_STEPS if survey else None, bool(options.fixed_effects)
            joint = fit_joint(slabs, design, self.observed, rank, fixed, self.labels, steps)
            slabs = slabs.with_reading(adjustment=joint)
            guess, grams = joint.basis[int(fixed) :], None  # the values have changed
        corners, slabs = factor_corners(
            slabs, design, rank, options, self.first_rows, survey=survey, guess=guess, grams=grams
        )
        check_corners(design, corners, options, self.labels)
        return slabs, joint, corners
