"""Draws of made-up adoption dates, and each estimator's errors on them, kept in a folder.

The true effect is 0, so an estimate is its own error.
"""

import hashlib
import json
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import panelgpu as pg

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
        rng = np.random.default_rng(0)
        return [placebo.made_up_adoption(rng, self.Y.shape) for _ in range(draws)]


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


def _score(name: str, Y: np.ndarray, adoption: np.ndarray) -> dict[str, Any]:
    """One fit's errors and CPU time."""
    estimator = ESTIMATORS[name]
    import_module(estimator.package.replace("-", "_"))  # before the clock starts
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            effects = estimator.fit(Y, adoption)
    except (ValueError, RuntimeError) as error:  # a refused draw is a result, and is reported
        return {"seconds": time.process_time() - start, "failure": str(error) or repr(error)}
    row = {"seconds": time.process_time() - start, "att": float(effects.att)}
    if not np.isfinite(effects.att):
        return {"seconds": row["seconds"], "failure": "the estimate is not finite"}
    if effects.cells is not None:
        cells = effects.cells[treated_cells(Y, adoption)]
        # Cells that we rebuild from a rival's weights must be the ones behind its own ATT.
        np.testing.assert_allclose(cells.mean(), effects.att, rtol=0, atol=1e-6 * Y.std())
        row["cell_mse"] = float(np.mean(cells**2))
    return row | dict(zip(("lower", "upper"), map(float, effects.interval), strict=True))


def errors(
    folder: Path, panel: Panel, name: str, draws: int, budget: float = np.inf
) -> pd.DataFrame:
    """An estimator's errors, a row a draw, computing those that `folder` lacks.

    No fit starts once the draws so far, kept ones included, have taken `budget` CPU seconds. A
    kept row serves only for the same outcomes, dates and version of the package.
    """
    path = folder / panel.name / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().splitlines() if path.exists() else []
    kept = {row["key"]: row for row in map(json.loads, lines)}
    release, rows, spent = version(ESTIMATORS[name].package), [], 0.0
    for draw, adoption in enumerate(panel.adoptions(draws)):
        key = _digest(panel.Y.tobytes(), adoption.tobytes(), release.encode())
        if key not in kept:
            if spent >= budget:
                break
            kept[key] = {"key": key} | _score(name, panel.Y, adoption)
            with path.open("a") as file:
                print(json.dumps(kept[key]), file=file)
        rows.append(kept[key] | {"draw": draw})
        spent += kept[key]["seconds"]
    print(f"{panel.name}, {name}: {len(rows)} draws, {spent:.1f} s", file=sys.stderr)
    return pd.DataFrame(rows, columns=_COLUMNS).set_index("draw")
