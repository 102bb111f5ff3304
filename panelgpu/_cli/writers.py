"""Tables, JSON and plots as files."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from panelgpu._cli.folder import PLOTS, Staging
from panelgpu._data.progress import progress_bar
from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.labels import recode
from panelgpu._files.source import require

_ROWS_A_WRITE = 50_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NEGATIVE = re.compile(r"-\d+(\.\d+)?")


def write_csv(frame: pd.DataFrame, path: Path, progress: bool = False) -> None:
    """Write a table, with text that no spreadsheet will run as a formula."""
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            frame[name] = recode(frame[name], _inert)
    frame.columns = [_inert(name) for name in frame.columns]
    with (
        path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
        progress_bar(f"writing {path.stem}", len(frame), progress) as advance,
    ):
        for start in range(0, max(len(frame), 1), _ROWS_A_WRITE):
            part = frame.iloc[start : start + _ROWS_A_WRITE]
            part.to_csv(stream, index=False, header=start == 0, lineterminator="\n")
            advance(len(part))


def _inert(value: Any) -> Any:
    risky = isinstance(value, str) and _FORMULA.match(value) and not _NEGATIVE.fullmatch(value)
    return f"'{value}" if risky else value


def to_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False)


def write_summaries(summary: str, as_json: str, staging: Staging) -> None:
    for name, text in (("summary.txt", summary), ("summary.json", as_json)):
        staging.path(name).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def write_plots(result: Any, alpha: float, staging: Staging) -> None:
    try:
        # A bare Figure needs no display, and leaves pyplot's state alone.
        figures = require("matplotlib.figure", "plot", "drawing them")
    except PanelError as error:
        warn(f"no plots were written: {error}", PanelWarning)
        return
    for name in PLOTS:
        if name == "rank" and result.fit.diagnostics.rank_errors is None:
            continue
        figure = figures.Figure(figsize=(8, 5), layout="constrained")
        level = {"alpha": alpha} if name in ("event_study", "counterfactual") else {}
        getattr(result, f"plot_{name}")(ax=figure.subplots(), **level)
        figure.savefig(staging.path(f"{name}.png"), format="png", dpi=150)
