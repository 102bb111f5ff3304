"""Warn if controls go missing after unusual outcomes, while the treated stay."""

from collections.abc import Iterator
from functools import partial

from .._data.backend import Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._errors import PanelWarning
from .blocks import Model
from .pipeline import Solution

_CLEAR = 4.0  # standard errors; chance alone passes them in 1 panel of 16,000


def _add_outcomes(slab: Slab, totals: Totals) -> None:
    seen = slab.xp.count_nonzero(~slab.xp.isnan(slab.post()), axis=0)
    totals["seen"][slab.cohort, slab.treated] += slab.wide(seen)


def count_outcomes(slabs: Slabs) -> Host:
    """k x T: the treated cells that have an outcome."""
    k, n_periods = len(slabs.n_pre), slabs.shape[1]
    shapes = {"seen": (k, n_periods)}
    return slabs.accumulate("Counting outcomes", _add_outcomes, shapes, range(1, k))["seen"]


def _add_last_residuals(model: Model, slab: Slab, totals: Totals) -> None:
    """Each control's sum of the residuals that precede a hole, from the first adoption on."""
    first = int(model.n_pre[-1])
    if slab.observed is None or slab.is_complete:
        return
    before = model.residuals(slab)[:, first - 1 : -1] * (1 - slab.observed[:, first:])
    sums = slab.wide(slab.xp.sum(before, axis=1))
    totals["sums"] += slab.xp.stack([slab.xp.sum(sums), sums @ sums])


def find_attrition(solution: Solution) -> Iterator[tuple[str, type[PanelWarning]]]:
    """Test whether the controls' residuals in the period before a hole have a mean of 0.

    A forecast is of the controls that stay. That is right if the treated leave in the same way, so
    there is a warning only if their share of missing cells is under half of the controls'.
    """
    model, design = solution.model, solution.design
    missing = 1 - model.controls / design.heights[design.corner_of]
    if not missing[design.treated[-1]].any():
        return
    source, visit = solution.samples.pilot or solution.slabs, partial(_add_last_residuals, model)
    totals = source.accumulate("Testing attrition", visit, {"sums": (2,)}, range(design.k - 1))
    total, squares = totals["sums"]
    if total**2 <= _CLEAR**2 * source.spacing * squares:
        return
    cells = design.sizes @ design.treated
    of_controls = cells @ missing / cells.sum()
    of_treated = 1 - count_outcomes(solution.slabs).sum() / cells.sum()
    if of_treated < of_controls / 2:
        side, error = ("low", "high") if total < 0 else ("high", "low")
        yield (
            f"Leaving follows earlier outcomes: controls tend to go missing after unusually {side} "
            f"ones. In the treated periods they lack {of_controls:.1%} of their cells, and the "
            f"treated {of_treated:.1%}. If outcomes persist, the counterfactuals are too {error}, "
            "and no interval allows for that. Average the first periods after adoption alone, or "
            "drop the treated units' later cells by the rule by which the controls left.",
            PanelWarning,
        )
