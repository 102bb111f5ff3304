"""The rank that each block can carry, and what to say when that is less than was asked."""

import numpy as np

from .._corners.factors import Corners
from .._data.backend import Host
from .._data.design import Design
from .._errors import Labels, PanelError, RankError
from .._options import Options


def block_limits(design: Design, observed: Host, options: Options) -> Host:
    """k x k: the largest rank that the counts of pre-periods and of controls allow.

    One control must be left over to measure the noise. A rank chosen from the data leaves half.
    """
    fixed = int(options.fixed_effects)
    controls = np.full(design.k, design.shape[0])
    np.minimum.at(controls, design.corner_of, observed.sum(axis=0))
    by_controls = (controls - fixed) // 2 if options.rank == "auto" else controls - fixed - 1
    return np.minimum((design.n_pre - fixed)[:, None], by_controls)


def may_cap(options: Options) -> bool:
    return options.cap_rank or options.rank == "auto"


def check_design(design: Design, observed: Host, options: Options, labels: Labels) -> None:
    """Refuse, before any factoring, a rank that the counts rule out."""
    fixed, controls = int(options.fixed_effects), observed.sum(axis=0)
    if controls.min() < 2:
        raise RankError(
            f"Fewer than 2 untreated units are observed in "
            f"{labels.name_periods(np.flatnonzero(controls < 2))}, too few controls to forecast "
            "with any rank and measure the noise. Add controls, or drop those periods."
        )
    if may_cap(options):
        return
    rank, effects = int(options.rank), " with fixed effects" if fixed else ""
    short = np.flatnonzero(design.n_pre < rank + fixed)
    if short.size:
        raise RankError(
            f"Rank {rank}{effects} needs {rank + fixed} untreated periods, but "
            f"{labels.name_units(design.units_of(short))} (the earliest adopters) can offer as few "
            f"as {design.n_pre[-1]}. Use a rank of at most {design.n_pre[-1] - fixed}, drop them, "
            'or pass rank="auto", which caps the rank for them alone.'
        )
    scarce = np.flatnonzero((controls <= rank + fixed) & design.treated[-1])
    if scarce.size:
        fewest = controls[scarce].min()
        raise RankError(
            f"Rank {rank}{effects} needs {rank + fixed + 1} controls, but there are as few as "
            f"{fewest} in {labels.name_periods(scarce)}. Use a rank of at most "
            f'{fewest - fixed - 1}, drop those periods, or pass rank="auto".'
        )


def check_corners(design: Design, corners: Corners, options: Options, labels: Labels) -> None:
    """Refuse a rank above a corner's own, which would divide by a zero singular value."""
    needed = int(not options.fixed_effects) if may_cap(options) else int(options.rank)
    lacking = np.flatnonzero(corners.available < needed)
    if not lacking.size:
        return
    c = int(lacking[np.argmin(corners.available[lacking])])
    found = int(corners.available[c])
    remedy = f"Use a rank of at most {found}" if found else "Check that these outcomes vary"
    if corners.route != "exact":
        remedy += ', or try svd="exact" if the level of Y dwarfs its variation'
    raise RankError(
        f"The untreated cells of {labels.name_units(design.units_of(np.arange(c + 1)))} in "
        f"{labels.name_periods(np.arange(design.n_pre[c]))} have rank {found}"
        f"{' beyond the fixed effects' if options.fixed_effects else ''}, so they cannot carry "
        f"rank {needed}. {remedy}."
    )


def singular_block(
    design: Design, cohort: int, corner: int, rank: int, labels: Labels
) -> PanelError:
    periods = labels.name_periods(np.flatnonzero(design.corner_of == corner))
    return RankError(
        f"The sub-block for {labels.name_units(design.units_of(cohort))} in {periods} is singular: "
        f"one of the {rank} factors is absent from their controls or from their pre-periods, so "
        "it cannot be forecast. Use a lower rank, or drop these units or periods."
    )
