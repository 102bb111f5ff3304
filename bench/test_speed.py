"""The pytest-benchmark suite. It checks the answers and records times, but judges no time."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._data.backend import to_host

from . import rivals
from .cases import Shape, untidy

pytestmark = pytest.mark.filterwarnings("ignore")  # the rivals' warnings are not ours to mend
_panel = lru_cache(maxsize=1)(Shape.panel)


class Backend:
    """Moves a panel to where it is computed, and waits for the work there."""

    def __init__(self, name: str) -> None:
        self.move: Callable[[np.ndarray], Any] = pytest.importorskip(name).asarray
        self.wait: Callable[[], None] = lambda: None
        if name == "cupy":
            import cupy

            self.wait = cupy.cuda.Device().synchronize

    def finished(self, work: Callable[[], Any]) -> Any:
        result = work()
        self.wait()
        return result


def _time_rival(benchmark: Any, panel: pg.simulate.Panel, rank: int, job: str) -> None:
    if job == "cast":
        pytest.importorskip("CAST_panel")
        assert (
            benchmark.pedantic(rivals.cast, (panel.Y, panel.adoption, rank)).shape == panel.Y.shape
        )
        return
    rounds = 3 if panel.Y.size < 2**21 else 1
    expected, error = benchmark.pedantic(
        rivals.printed, (panel.Y, panel.adoption, rank), rounds=rounds
    )
    fit, rows = pg.staggered(panel.Y, panel.adoption, rank), slice(None, None, 7)
    shift = float(np.nanmax(np.abs(fit.counterfactual(rows) - expected[rows]) / error[rows]))
    benchmark.extra_info["shift"] = shift
    assert shift < 0.05
    assert np.nanmax(np.abs(fit.std_error(rows) / error[rows] - 1)) < 0.01


def test_speed(benchmark: Any, request: Any, shape: Shape, job: str) -> None:
    panel = _panel(shape)
    benchmark.extra_info.update(shape=str(shape), job=job)
    if job in ("printed", "cast"):
        _time_rival(benchmark, panel, shape.rank, job)
        return
    backend = Backend(request.config.getoption("--backend"))
    if job.startswith(("factor-", "blend-")):
        method, kind = job.split("-")
        case = untidy(panel, kind)
        work = partial(replace(case, Y=backend.move(case.Y)).run, method=method)
        effects = benchmark.pedantic(backend.finished, (work,), rounds=2)
        assert abs(effects.estimate.mean()) < 4 * effects.std_error.mean()
        return
    Y = backend.move(panel.Y)

    def dense() -> Any:
        fit = pg.staggered(Y, panel.adoption, shape.rank)
        return fit.counterfactual(), fit.std_error()

    quick = request.config.getoption("--quick")
    rounds = 2 if quick else int(np.clip(1e8 / panel.Y.size, 5, 100))  # about a second of work
    result = benchmark.pedantic(backend.finished, (dense,), rounds=rounds, warmup_rounds=1)
    assert np.isfinite(to_host(result[0])).sum() == panel.treated.sum()
    del result
    if backend.move is not np.asarray:
        start = time.perf_counter()
        backend.finished(lambda: backend.move(panel.Y))
        benchmark.extra_info["transfer"] = time.perf_counter() - start
