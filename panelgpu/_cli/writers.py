"""Parquet, JSON and plots as files."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from panelgpu._cli.folder import PLOTS, Staging
from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.source import require


def write_parquet(frame: pd.DataFrame, path: Path) -> None:
    """Names stay as they are: no spreadsheet runs a Parquet file's text."""
    # A dictionary gains nothing on measurements, and costs most of the time.
    labels = [name for name in frame.columns if frame[name].dtype.kind != "f"]
    frame.to_parquet(path, engine="pyarrow", index=False, use_dictionary=labels)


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
