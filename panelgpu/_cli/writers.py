"""Parquet, JSON and plots as files."""

import gc
import json
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from threading import Event
from typing import Any

import pandas as pd

from panelgpu._cli.folder import Staging
from panelgpu._cli.questions import asked
from panelgpu._errors import PanelError, PanelWarning, warn
from panelgpu._files.source import require

_DPI = 150
# The highest compression gains little.
_PNG: dict[str, Any] = {
    "format": "png",
    "origin": "upper",
    "dpi": _DPI,
    "pil_kwargs": {"compress_level": 3},
}


@contextmanager
def in_background(write: Callable[[Event], None]) -> Iterator[None]:
    """Run ``write`` beside the block. If that fails, it is told to stop and is waited for."""
    stop = Event()
    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(write, stop)
        try:
            yield
            work.result()
        finally:
            stop.set()


def write_parquet(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Names stay as they are: no spreadsheet runs a Parquet file's text."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    with ExitStack() as stack:
        writer = None
        for frame in frames:
            table = pa.Table.from_pandas(frame, writer and writer.schema, preserve_index=False)
            # A dictionary or compression gains nothing on measurements, and costs most of the time.
            labels = [name for name in frame.columns if frame[name].dtype.kind != "f"]
            packing = {"use_dictionary": labels, "compression": dict.fromkeys(labels, "snappy")}
            writer = writer or stack.enter_context(ParquetWriter(path, table.schema, **packing))
            writer.write_table(table)


def to_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False)


def write_summaries(summary: str, as_json: str, staging: Staging) -> None:
    for name, text in (("summary.txt", summary), ("summary.json", as_json)):
        staging.path(name).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def write_plots(
    result: Any, args: Namespace, staging: Staging, turn: AbstractContextManager
) -> None:
    """``turn`` is held while the result is in use."""
    # matplotlib makes so many objects that the collector would search all the others many times.
    gc.freeze()
    try:
        # A bare Figure needs no display, and leaves pyplot's state alone.
        figures = require("matplotlib.figure", "plot", "drawing them")
    except PanelError as error:
        warn(f"no plots were written: {error}", PanelWarning)
        return
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.image import imsave

    # One figure is compressed while the next is drawn.
    with ThreadPoolExecutor(1) as pool:
        files = []
        for name, options in _plots(result, args).items():
            figure = figures.Figure(figsize=(8, 5), dpi=_DPI, layout="constrained")
            ax = figure.subplots()
            with turn:
                getattr(result, f"plot_{name}")(ax=ax, **options)
            (canvas := FigureCanvasAgg(figure)).draw()  # savefig would draw it twice
            path = staging.path(f"{name}.png")
            files.append(pool.submit(imsave, path, canvas.buffer_rgba(), **_PNG))
        for file in files:
            file.result()


def _plots(result: Any, args: Namespace) -> dict[str, dict[str, Any]]:
    """The plots to draw, with their keywords."""
    level = {"alpha": args.alpha}
    bands = level | {"simultaneous": args.simultaneous}
    plots: dict[str, dict[str, Any]] = {
        "adoption": {},
        "event_study": bands | {"periods": args.pretrend_periods},
        "counterfactual": level,
        "effects": {},
    }
    if result.fit.diagnostics.rank_errors is not None:
        plots["rank"] = {}
    if args.all_plots:
        plots |= {"gap": level, "paths": {}, "weights": {}}
    if args.all_plots or args.cumulative:
        by_period = {"period", args.time} & set(asked(args).get("by", ()))
        plots["cumulative"] = bands | {
            "by": "period" if by_period else "event",
            "total": args.total,
        }
    if args.compare:
        plots["compare"] = level
    if args.sensitivity is not None:
        asked_for = {"m": args.sensitivity or None, "events": args.events}
        plots["sensitivity"] = level | asked_for | {"pretrend": args.pretrend_periods}
    return plots
