"""Time and memory of panels on disk and on Dask. Prints Markdown tables.

python -m bench.scale [--only PART ...] [--quick] [--scratch FOLDER] [--write]

The full run takes about four minutes and 12 GB of memory. It writes 5.3 GB to the scratch folder,
and deletes it afterwards.
"""

import argparse
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import panelgpu as pg

from .markdown import add_write_option, duration, machine, publish_rows
from .memory import peak_bytes

_PERIODS, _COHORTS, _RANK = 120, 30, 5
_PARTS = ["small", "large", "dask"]  # Dask runs on the large panel
_OPTIONS: dict[str, Any] = {"rank": "auto", "fixed_effects": True, "se": "placebo"}


def _write(path: Path, n_units: int, dtype: str) -> np.ndarray:
    """Write a panel with shuffled rows, and give its adoption."""
    if shutil.disk_usage(path.parent).free < 1.2 * n_units * _PERIODS * np.dtype(dtype).itemsize:
        raise SystemExit(f"There is too little room in {path.parent}; choose another --scratch.")
    panel = pg.simulate.staggered_panel(
        n_units, _PERIODS, cohorts=_COHORTS, rank=_RANK, dtype=dtype
    )
    order = np.random.default_rng(0).permutation(n_units)
    stored = np.lib.format.open_memmap(path, "w+", dtype, panel.Y.shape)
    np.take(panel.Y, order, axis=0, out=stored, mode="clip")
    stored.flush()
    return panel.adoption[order]


def _median(work: Callable[[], Any], rounds: int) -> float:
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


def _analyse(Y: Any, adoption: np.ndarray, average: bool, **options: Any) -> pg.Fit:
    fit = pg.staggered(Y, adoption, **{"rank": _RANK} | options)
    if average:
        fit.att()
    return fit


def _streamed(path: Path, adoption: np.ndarray, limit: str) -> list[list[str]]:
    mapped, loaded, rows = np.load(path, mmap_mode="r"), np.load(path), []
    jobs = [("plain fit", False, {}, 3), ("analysis", True, _OPTIONS, 1)]
    for name, average, options, rounds in jobs:
        print(f"{len(mapped):,} units: {name}", file=sys.stderr, flush=True)
        stream = partial(_analyse, mapped, adoption, average, **options, memory_limit=limit)
        passes = len(stream()._solution.slabs.passes)  # this run also warms the cache
        peak = peak_bytes(stream)
        seconds = _median(stream, rounds)
        in_memory = _median(partial(_analyse, loaded, adoption, average, **options), rounds)
        panel = f"{len(mapped):,} x {_PERIODS}, {mapped.dtype}, {limit}"
        ratio = f"{duration(seconds)} ({seconds / in_memory:.2f}x)"
        rows.append([panel, name, str(passes), f"{peak / 1e6:.0f} MB", duration(in_memory), ratio])
    return rows


def _read(path: Path, start: int, stop: int) -> np.ndarray:
    return np.asarray(np.load(path, mmap_mode="r")[start:stop])


def _on_dask(path: Path, adoption: np.ndarray) -> list[str]:
    import dask
    import dask.array as da
    from distributed import LocalCluster

    step, dtype = len(adoption) // 40, np.load(path, mmap_mode="r").dtype
    parts = (dask.delayed(_read)(path, start, start + step) for start in range(0, 40 * step, step))
    Y = da.concatenate([da.from_delayed(part, (step, _PERIODS), dtype) for part in parts])
    work, seconds = partial(_analyse, Y, adoption, False, svd="gram"), []
    for workers in (1, 2):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
        with (
            LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster,
            cluster.get_client(),
        ):
            work()
            seconds.append(_median(work, 3))
    panel = f"{len(adoption):,} x {_PERIODS}, {dtype}, 40 chunks"
    return [panel, *map(duration, seconds), f"{seconds[0] / seconds[1]:.2f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--quick", action="store_true", help="small panels; the times mean little")
    parser.add_argument("--scratch", type=Path, help="where the files go")
    add_write_option(parser)
    args = parser.parse_args()
    sizes = {"small": (500_000, "float64", "100MB"), "large": (10_000_000, "float32", "1GB")}
    if args.quick:
        sizes = {"large": (4000, "float32", "20MB")}
    method = f"Median times, on {machine()}."
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        for size, (n_units, dtype, limit) in sizes.items():
            on_dask = size == "large" and "dask" in args.only
            if size not in args.only and not on_dask:
                continue
            adoption = _write(path := Path(folder) / f"{size}.npy", n_units, dtype)
            if size in args.only:
                header = ["panel and limit", "work", "passes", "peak", "in memory", "streamed"]
                rows = _streamed(path, adoption, limit)
                publish_rows(args.write, "scale-arrays", method, header, rows, keys=2)
            if on_dask:
                header = ["Gram fit on Dask", "one worker", "two workers", "speed-up"]
                publish_rows(args.write, "scale-dask", method, header, [_on_dask(path, adoption)])


if __name__ == "__main__":
    main()
