"""Find the controls whose leverage is too high for the mean leverage to stand for it."""

from dataclasses import dataclass
from functools import partial

from .._data.backend import Array, Host
from .._data.slab import Slab
from .._data.slabs import Slabs, Totals
from .._data.strata import Sample
from .._model.moments import features
from .forecast import Traits, with_terms

HIGH = 0.03  # below it, a control's own leverage moves its left-out error by under 3%


@dataclass(frozen=True, eq=False)
class Leverage:
    """``h_j = f_j' bread f_j`` for b cohorts, in the smallest block in which j is a control."""

    basis: Host  # b x p x T
    bread: Host  # b x k x P x P, by the control's cohort; 0 where it is no control
    traits: tuple[Traits, ...] = ()  # whose terms follow the features

    def __call__(self, slab: Slab) -> Array:
        """n: each unit's largest over the b cohorts."""
        xp, bread = slab.xp, slab.shared(self.bread)
        stack = features(slab, slab.shared(self.basis))
        stack = with_terms(slab, stack, [each.terms(slab) for each in self.traits])
        parts = [
            xp.sum((bread[:, member.cohort, ...] @ own) * own, axis=1)
            for member, own in slab.split(stack)
        ]
        return xp.max(xp.concat(parts, axis=1), axis=0)

    def is_low(self, source: Slabs | Sample, cohorts: range) -> bool:
        """Whether no control in these cohorts has high leverage."""
        visit, shapes = partial(_count_high, self), {"high": (1,)}
        totals = source.accumulate("Finding leverages", visit, shapes, cohorts, banded=True)
        return not totals["high"].any()


def _count_high(leverage: Leverage, slab: Slab, totals: Totals) -> None:
    high = slab.real(leverage(slab) > HIGH)
    totals["high"] += slab.wide(high[None, :] @ high)
