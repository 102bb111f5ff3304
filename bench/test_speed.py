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
from .cases import DEFAULTS, Shape, long_table, untidy
from .memory import peak_bytes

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


def _inputs(panel: pg.simulate.Panel, job: str) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    if job == "shuffled":
        order = rng.permutation(len(panel.Y))
        return panel.Y[order], panel.adoption[order]
    if job == "holes":
        holes = (rng.random(panel.Y.shape) < 0.1) & ~panel.treated
        return np.where(holes, np.nan, panel.Y), panel.adoption
    return panel.Y.astype("float32" if job == "float32" else "float64", copy=False), panel.adoption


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
    cells = 2e7 if job in ("holes", "options") else 2e8  # some seconds of work
    rounds = (
        2 if request.config.getoption("--quick") else int(np.clip(cells / panel.Y.size, 7, 200))
    )
    if job == "estimate":
        tidy = partial(rivals.ours, long_table(panel))
        assert abs(benchmark.pedantic(tidy, rounds=min(rounds, 5))["estimate"].mean()) < 0.2
        benchmark.extra_info["peak"] = peak_bytes(tidy)
        return

    backend = Backend(request.config.getoption("--backend"))
    if job.startswith(("factor-", "blend-")):
        method, kind = job.split("-")
        case = untidy(panel, kind)
        work = partial(replace(case, Y=backend.move(case.Y)).run, method=method)
        effects = benchmark.pedantic(backend.finished, (work,), rounds=2)
        assert abs(effects.estimate.mean()) < 4 * effects.std_error.mean()
        return
    host, adoption = _inputs(panel, job)
    Y = backend.move(host)
    options = DEFAULTS if job == "options" else {"rank": shape.rank}

    def fit() -> pg.Fit:
        return pg.staggered(Y, adoption, **options, missing="fill")

    def dense() -> Any:
        fitted = fit()
        return fitted.counterfactual(), fitted.std_error()

    def by_event() -> Any:
        return fit().att(by="event")

    special = {
        "sum": Y.sum,
        "fit": fit,
        "holes": fit,
        "options": by_event,
    }
    work = special.get(job, dense)
    result = benchmark.pedantic(backend.finished, (work,), rounds=rounds, warmup_rounds=1)
    if work is dense:
        assert np.isfinite(to_host(result[0])).sum() == panel.treated.sum()
    elif work is by_event:
        assert abs(result.estimate.mean()) < 0.2
    elif work is fit:
        assert result.diagnostics.converged
    else:
        assert float(result) == pytest.approx(host.sum(), abs=1e-6 * host.size)
    del result
    if job in ("fit", "shuffled"):
        benchmark.extra_info["peak"] = peak_bytes(fit) / host.nbytes
    if job == "ours" and backend.move is not np.asarray:
        start = time.perf_counter()
        backend.finished(lambda: backend.move(host))
        benchmark.extra_info["transfer"] = time.perf_counter() - start
