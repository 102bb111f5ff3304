"""Every shortcut that a fit takes, or forgoes, because of the panel's size.

The plan is made once, when the corners are first factored, and no query changes it. A switch that
says "may" only allows a shortcut: the code that takes it still checks that the values make it safe.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._corners.factors import Corners
from .._data.backend import Host
from .._data.design import Design
from .._data.sizing import LONGEST_SUM, band_rows
from .._data.slabs import Slabs

_NEVER_TREATED = 20_000  # in the main sample; a standard error is then good to about 0.5%
# The others are controls only beside the never treated, so half as many do as well in every period.
_OTHERS_SPACING = 2
_PILOT_UNITS, _PILOT_CELLS = 2000, 2**17  # at least, of the never treated and of the others
_LEAST_SPACING = 3  # with less, drawing a sample costs what it saves
_JOINT_COPIES = 3  # the room that the joint fit's sample takes, next to a pilot
_SHARE_OF_LIMIT = 0.85  # while the samples are put together, when no slab is being read
# Neighbouring cohorts ask nearly the same question, so a few adoption dates stand for all.
_SMALL_PANEL, _DATES_SMALL, _DATES_LARGE = 2**18, 12, 4
_FEW_UNITS = 4096  # with more, no single one sways the rank, and equal noise can be told
_CONTROLS_TO_POOL = 100  # so that the mean leverage of a regressor is at most 1%
_MANY_ERRORS = 2**27  # fewer take a fraction of a second in any float
_ERRORS_A_CELL = 4  # with fewer, converting the panel to float32 costs what it saves
_FLOAT32_MARGIN = 1e3  # residuals over their rounding error, as a float32 fit must have
_NOISE_RANGE = (1e-12, 1e12)  # of a variance whose products stay far from float32's limits
_MOST_COMPARED = 2**18  # the overlap check holds a number for each unit, and takes a pass
_PAIR_CELLS = 2**21  # in the table over pairs of cohorts that the exact control term needs
_MOST_BINS, _PAIRS_OF_BINS = 128, 2**21

Spacing = tuple[float, float]  # units that one stands for: of the never treated, and of the others


@dataclass(frozen=True)
class Plan:
    """The switches, and for each a sentence that says what it does and why it is set so."""

    pilot_sample: Spacing | None
    main_sample: Spacing | None
    joint_sample: Spacing | None
    band_rows: int
    scored_cohorts: tuple[int, ...]
    scored_shares: tuple[float, ...]
    nested_cross_validation: bool
    pooled_leverage: bool
    float32_errors: bool
    equal_noise: bool
    overlap_check: bool
    exact_control_term: bool
    exact_covariances: int
    serial_bin: int
    reasons: dict[str, str]

    def describe(self) -> dict[str, dict[str, Any]]:
        """Each switch's ``value`` and ``reason``, in plain Python types."""
        return {
            name: {"value": getattr(self, name), "reason": reason}
            for name, reason in self.reasons.items()
        }


def make_plan(
    slabs: Slabs,
    design: Design,
    corners: Corners,
    observed: Host,
    limit: int | None,
    joint: Spacing | None,
) -> Plan:
    """Decide every switch. ``observed`` holds the k x T counts of observed untreated cells.

    The ``joint`` fit comes before the corners, so it has used its `joint_spacing` already.
    """
    n_units, controls = design.shape[0], observed.sum(axis=0)[design.treated[-1]]
    fewest, most = int(controls.min()), int(controls.max())
    pilot, main = sample_spacings(design, sample_room(slabs, corners, limit))
    cohorts, shares = representatives(design)
    n_errors = int(design.treated.sum(axis=0) @ design.heights[design.corner_of])
    many_errors = max(_MANY_ERRORS, _ERRORS_A_CELL * int(design.sizes @ design.n_pre))
    pairs = design.k**2 * len(controls)
    switches: dict[str, tuple[Any, str]] = {
        "pilot_sample": (
            pilot,
            "Clear choices may be made on one in so many of the never treated and of the others, "
            f"if that is at most a third of the {n_units:,} units and has room in memory.",
        ),
        "main_sample": (
            main,
            "Sums over the controls may come from one in so many of the never treated and of the "
            f"others, from {_LEAST_SPACING * _NEVER_TREATED:,} never-treated units on (there are "
            f"{design.sizes[0]:,}), if the sample has room and matches the known sums of squares.",
        ),
        "joint_sample": (
            joint,
            "With holes or covariates, their model is first fitted to one in so many of the never "
            "treated and of the others, if a pilot sample would pay and that one can carry it.",
        ),
        "band_rows": (
            band_rows(slabs.backend),
            "Small cohorts are worked on together, up to so many rows. Only rounding changes.",
        ),
        "scored_cohorts": (
            tuple(cohorts.tolist()),
            f"These of the {design.k - 1} cohorts, counted from the last to adopt, score the rank "
            f"and the blend: up to {_DATES_SMALL}, or {_DATES_LARGE} above {_SMALL_PANEL:,} cells.",
        ),
        "scored_shares": (tuple(shares.tolist()), "The treated cells that each stands for."),
        "nested_cross_validation": (
            n_units <= _FEW_UNITS,
            "Each control is scored again at the rank chosen without it, up to "
            f"{_FEW_UNITS:,} units (there are {n_units:,}).",
        ),
        "pooled_leverage": (
            fewest >= _CONTROLS_TO_POOL,
            "Controls whose leverage is small may share the mean leverage, if each treated period "
            f"has {_CONTROLS_TO_POOL} of them (the fewest is {fewest:,}).",
        ),
        "float32_errors": (
            (n_errors >= many_errors or joint is not None)
            and _suits_float32(slabs, design, corners),
            "The controls' errors, and with holes their sums, are found in float32 from "
            f"{many_errors:,} errors on (there are {n_errors:,}) or after a joint sample, on a "
            "CPU, and if a float32 fit would keep its digits.",
        ),
        "equal_noise": (
            most > _FEW_UNITS,
            "Units may be taken as equally noisy, if their errors show no difference, above "
            f"{_FEW_UNITS:,} controls (there are {most:,}).",
        ),
        "overlap_check": (
            n_units <= _MOST_COMPARED,
            "Placebo fits check that the treated lie within the controls' range, up to "
            f"{_MOST_COMPARED:,} units (there are {n_units:,}).",
        ),
        "exact_control_term": (
            pairs * (corners.rank + corners.fixed_effects + 1) <= _PAIR_CELLS,
            "Homoskedastic averages of a complete panel may use the exact control term, if its "
            f"table over pairs of the {design.k} cohorts has at most {_PAIR_CELLS:,} cells.",
        ),
        "exact_covariances": (
            _PAIR_CELLS // (design.k * design.shape[1] * (corners.rank + 2)),
            "Its covariances are exact too, between up to so many averages. Beyond that their "
            "correlations come from the controls' errors.",
        ),
        "serial_bin": (
            -(-len(controls) // min(_MOST_BINS, math.isqrt(_PAIRS_OF_BINS // design.k))),
            "The placebo errors' correlation over time is kept for bins of so many periods: at "
            f"most {_MOST_BINS} bins, and {_PAIRS_OF_BINS:,} pairs of them over all cohorts.",
        ),
    }
    values: dict[str, Any] = {name: value for name, (value, _) in switches.items()}
    return Plan(**values, reasons={name: reason for name, (_, reason) in switches.items()})


def representatives(design: Design) -> tuple[Host, Host]:
    """The cohorts to forecast for, and the share of treated cells that each stands for."""
    cells = design.sizes * design.treated.sum(axis=1)
    share = cells / cells.sum()
    most = _DATES_SMALL if np.prod(design.shape) <= _SMALL_PANEL else _DATES_LARGE
    if design.k - 1 <= most:
        return np.arange(1, design.k), share[1:]
    middles = np.searchsorted(np.cumsum(share), (np.arange(most) + 0.5) / most)
    cohorts, counts = np.unique(middles, return_counts=True)
    return cohorts, counts / most


def sample_room(slabs: Slabs, corners: Corners | None, limit: int | None) -> float:
    """The cells of the panel that samples may hold, beside any Gram matrices."""
    if limit is None:
        return np.inf
    grams = 0 if corners is None else sum(gram.nbytes for gram in corners.grams.values())
    cell = np.dtype(slabs.reading.dtype).itemsize * len(slabs.data_names)
    return (_SHARE_OF_LIMIT * limit - grams) / cell


def sample_spacings(design: Design, room: float) -> tuple[Spacing | None, Spacing | None]:
    """Of the pilot and of the main sample; None for one that would not pay or has no room."""
    sides, n_periods = np.array([design.sizes[0], design.sizes[1:].sum()]), design.shape[1]
    n_pre = np.array([n_periods, np.average(design.n_pre[1:], weights=design.sizes[1:])])
    # While a sample is put together, a unit's untreated cells are held beside its whole row.
    cells = sides * (n_pre + n_periods)
    main = np.maximum(sides[0] / _NEVER_TREATED * np.array([1, _OTHERS_SPACING]), 1)
    pilot = np.maximum(sides / max(_PILOT_UNITS, _PILOT_CELLS / n_pre[1]), 1)
    has_main = (
        main[0] >= _LEAST_SPACING and np.sum(cells / main + sides * n_periods / pilot) <= room
    )
    pilot = np.maximum(pilot, main if has_main else 1)
    has_pilot = (
        np.sum(cells / pilot) <= room and np.sum(sides / pilot) <= sides.sum() / _LEAST_SPACING
    )
    return (
        (float(pilot[0]), float(pilot[1])) if has_pilot else None,
        (float(main[0]), float(main[1])) if has_main else None,
    )


def joint_spacing(slabs: Slabs, design: Design, limit: int | None) -> Spacing | None:
    """The pilot's, for a sample that is held in float64 with its mask and residuals."""
    return sample_spacings(design, sample_room(slabs, None, limit) / _JOINT_COPIES)[0]


def _suits_float32(slabs: Slabs, design: Design, corners: Corners) -> bool:
    """Whether slabs can be narrowed on a CPU, and float32 then keeps their noise."""
    noise = corners.residual[0] / (design.heights[0] * design.n_pre[0])
    return bool(
        not (slabs.backend.on_gpu or slabs.backend.rounds_float32())
        and slabs.reading.level is None
        and design.shape[1] <= LONGEST_SUM
        and _NOISE_RANGE[0] < noise < _NOISE_RANGE[1]
        and np.all(corners.residual >= _FLOAT32_MARGIN * np.finfo("float32").eps * corners.energy)
    )
