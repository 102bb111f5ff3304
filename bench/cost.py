"""What the blend costs beside the factor method and synthetic DiD: `bench.accuracy --speed`."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import panelgpu as pg

from .cases import FULL, QUICK, Shape
from .estimators import synthetic_did
from .markdown import duration, table

_AGAINST_SDID = Shape(1000, 60, 4)  # three adoption dates, as in the accuracy study
_DEFAULT_REPLICATIONS = 200  # SyntheticDiD's own
_REPEATS = 7


def _seconds(work: Callable[[], object], repeats: int) -> float:
    """The least CPU time, which leaves out first-call costs and other programs' noise."""
    found = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        found.append(time.process_time() - start)
    return min(found)


def _event_study(panel: pg.simulate.Panel, **options: Any) -> object:
    fit = pg.staggered(panel.Y, panel.adoption, fixed_effects=True, se="placebo", **options)
    return fit.att(by="event")


def report(quick: bool) -> Iterator[str]:
    rows = []
    for shape in [QUICK.small] if quick else [FULL.small, _AGAINST_SDID, FULL.tall, FULL.many]:
        panel, rival = shape.panel(), "not run"
        blend, factor = (
            _seconds(partial(_event_study, panel, **options), 1 if quick else _REPEATS)
            for options in ({"method": "blend"}, {"rank": "auto"})
        )
        if shape == _AGAINST_SDID:
            import diff_diff  # noqa: F401  (before the clock starts)

            work = partial(synthetic_did, panel.Y, panel.adoption, _DEFAULT_REPLICATIONS)
            with warnings.catch_warnings(action="ignore"):
                seconds = _seconds(work, 1)
            rival = f"{duration(seconds)} ({seconds / blend:.0f}x)"
        rows.append(
            [
                shape.describe(),
                duration(blend),
                f"{duration(factor)} ({factor / blend:.2f}x)",
                rival,
            ]
        )
    yield (
        'CPU time of a fit with fixed effects, `se="placebo"` and `att(by="event")`; the factor '
        'method has `rank="auto"`. Synthetic DiD is fitted to each cohort, with its default '
        f"standard error ({_DEFAULT_REPLICATIONS} placebo replications). Brackets hold a time over "
        "the blend's, so above 1 the blend is faster."
    )
    yield table(["panel", "blend", "factor", "synthetic DiD"], rows)
