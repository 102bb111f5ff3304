"""Draws of made-up adoption dates, and each estimator's errors on them, kept in a folder.

The true effect is 0, so an estimate is its own error.
"""

import hashlib
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import panelgpu as pg
from panelgpu._studies import lottery

from . import placebo
from .estimators import ESTIMATORS, treated_cells

PUBLIC = placebo.PUBLIC | {
    "aca_county": ("county", "year", "mortality", "treated"),
    "geolift": ("location", "date", "Y", "treated"),
}
_PERIODS = {"geolift": 90}  # the days before its experiment
_COLUMNS = ["draw", "att", "cell_mse", "lower", "upper", "seconds", "failure"]


@dataclass(frozen=True)
class Panel:
    name: str
    Y: np.ndarray
    incomplete: int = 0  # never-treated units left out for a missing period

    def adoptions(self, draws: int) -> list[np.ndarray]:
        """The draws of `placebo.study`. Asking for more leaves the first ones as they are."""
        return list(lottery.adoptions(self.Y, "even", draws))


def public_panel(folder: Path, name: str) -> Panel:
    wide = placebo.read_wide(folder / f"{name}.csv", *PUBLIC[name]).iloc[:, : _PERIODS.get(name)]
    complete = wide.dropna()
    return Panel(name, np.ascontiguousarray(complete, dtype=float), len(wide) - len(complete))


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@cache
def version(package: str) -> str:
    """A rival's release. Ours changes between releases, so it is known by its source."""
    if package != "panelgpu":
        return metadata.version(package)
    return _digest(*(path.read_bytes() for path in sorted(Path(pg.__file__).parent.rglob("*.py"))))


def _timed(name: str, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """What `work` gives, or why the package refused, and the CPU time."""
    import_module(ESTIMATORS[name].package.replace("-", "_"))  # before the clock starts
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            row = work()
    except (ValueError, RuntimeError) as error:  # a refused draw is a result, and is reported
        row = {"failure": str(error) or repr(error)}
    return row | {"seconds": time.process_time() - start}


def _score(name: str, Y: np.ndarray, adoption: np.ndarray, **tuned: Any) -> dict[str, float]:
    effects = ESTIMATORS[name].fit(Y, adoption, **tuned)
    if not np.isfinite(effects.att):
        raise ValueError("The estimate is not finite.")
    lower, upper = effects.interval
    row = {"att": float(effects.att), "lower": float(lower), "upper": float(upper)}
    if effects.cells is not None:
        cells = effects.cells[treated_cells(Y, adoption)]
        # Cells that we rebuild from a rival's weights must be the ones behind its own ATT.
        if not abs(cells.mean() - effects.att) <= 1e-6 * Y.std():
            raise ArithmeticError(f"{name}'s cells average {cells.mean()}, not {effects.att}.")
        row["cell_mse"] = float(np.mean(cells**2))
    return row


class _Cache:
    """One estimator's rows on one panel: a line of JSON each, written as soon as it is known."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().splitlines() if path.exists() else []
        self.path, self.rows = path, {row["key"]: row for row in map(json.loads, lines)}

    def add(self, key: str, row: dict[str, Any]) -> None:
        self.rows[key] = {"key": key} | row
        with self.path.open("a") as file:
            print(json.dumps(self.rows[key]), file=file)


def cache_file(folder: Path, panel: Panel, name: str) -> Path:
    return folder / panel.name / f"{name}.jsonl"


def errors(
    folder: Path, panel: Panel, name: str, draws: int, budget: float = np.inf
) -> pd.DataFrame:
    """An estimator's errors, a row a draw, computing those that `folder` lacks.

    No fit starts once the draws so far, kept ones included, have taken `budget` CPU seconds. A
    kept row serves only for the same outcomes, dates and version of the package. Tuning that the
    draws share is outside the budget, and is added to each draw's time, as a user would pay it.
    """
    estimator, kept = ESTIMATORS[name], _Cache(cache_file(folder, panel, name))
    adoptions, release = panel.adoptions(draws), version(estimator.package).encode()

    def tuning() -> dict[str, Any]:
        if (tune := estimator.tune) is None:
            return {"options": {}, "seconds": 0.0}
        key = _digest(panel.Y.tobytes(), b"tuning", release)
        if key not in kept.rows:
            kept.add(key, _timed(name, lambda: {"options": tune(panel.Y, adoptions[0])}))
        return kept.rows[key]

    rows, spent = [], 0.0
    for draw, adoption in enumerate(adoptions):
        key = _digest(panel.Y.tobytes(), adoption.tobytes(), release)
        if key not in kept.rows:
            if spent >= budget:
                break
            if "failure" in (tuned := tuning()):
                kept.add(key, {"failure": f"In tuning: {tuned['failure']}", "seconds": 0.0})
            else:
                work = partial(_score, name, panel.Y, adoption, **tuned["options"])
                kept.add(key, _timed(name, work))
        row = kept.rows[key]
        spent += row["seconds"]
        rows.append(row | {"draw": draw, "seconds": row["seconds"] + tuning()["seconds"]})
    return pd.DataFrame(rows, columns=_COLUMNS).set_index("draw")
