"""From a long table on disk to a summary, beside a short DuckDB script: `python -m bench.long`.

Each case is a process of its own, so its time includes Python's start and all imports.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bench.markdown import add_write_option, machine, publish, table

N_PERIODS, EFFECT = 120, 2.0
FLAGS = ["--outcome", "y", "--unit", "customer", "--time", "day", "--treatment", "d", "--json"]
BASELINE = "DuckDB script"


def make_table(path: Path, n_units: int) -> None:
    """Shuffled rows with text ids: half of the units adopt, in 30 cohorts, and the rank is 3."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv, parquet

    rng = np.random.default_rng(0)
    adoption = np.where(rng.random(n_units) < 0.5, N_PERIODS, rng.integers(60, 90, n_units))
    loadings, factors = rng.normal(size=(n_units, 3)), rng.normal(size=(N_PERIODS, 3))
    ids = pa.array([f"C{code:010x}" for code in rng.choice(2**40, n_units, replace=False)])
    order = np.arange(n_units * N_PERIODS, dtype=np.uint32)
    rng.shuffle(order)
    types = {"customer": pa.string(), "day": pa.date32(), "y": pa.float64(), "d": pa.int8()}
    schema, unfinished = pa.schema(types), path.with_suffix(".partial")
    if path.suffix == ".csv":
        writer = csv.CSVWriter(
            unfinished, schema, write_options=csv.WriteOptions(quoting_style="none")
        )
    else:
        writer = parquet.ParquetWriter(unfinished, schema)
    with writer:
        for start in range(0, len(order), 2**20):
            unit, day = np.divmod(order[start : start + 2**20], N_PERIODS)
            treated = day >= adoption[unit]
            y = np.einsum("ij,ij->i", loadings[unit], factors[day]) + EFFECT * treated
            columns = ids.take(unit), np.datetime64("2023-01-01") + day.astype(int)
            columns += y + rng.normal(size=len(y)), treated.astype(np.int8)
            writer.write_table(pa.table(list(columns), schema=schema))
    unfinished.rename(path)


def duckdb_script(path: str) -> None:
    """What a user would write: number the keys, scatter the batches, fit, and print the ATT."""
    import duckdb
    import numpy as np

    import panelgpu as pg

    db = duckdb.connect()
    db.execute("set enable_progress_bar = false")
    db.read_parquet(path).create_view("long")
    for key, code in (("customer", "i"), ("day", "j")):
        numbered = f"select {key}, (row_number() over (order by {key}) - 1)::int as {code}"
        db.execute(f"create table {key}s as {numbered} from (select distinct {key} from long)")
    shape = [db.table(name).count("*").fetchall()[0][0] for name in ("customers", "days")]
    Y, treated = np.full(shape, np.nan), np.zeros(shape, bool)
    cells = db.sql(
        "select i, j, y, d from long join customers using (customer) join days using (day)"
    )
    for batch in cells.to_arrow_reader(2**20):
        i, j, y, d = (column.to_numpy() for column in batch.columns)
        Y[i, j], treated[i, j] = y, d
    fit = pg.staggered(Y, treated, "auto", fixed_effects=True, se="placebo", missing="fill")
    print(json.dumps({"att": {"estimate": float(fit.att().estimate)}}))


@dataclass(frozen=True)
class Run:
    seconds: float
    resident: float  # the peak in bytes, with the pages of mapped files
    allocated: float  # the peak without them, sampled; 0 except on Linux


def run(*arguments: object) -> Run:
    with tempfile.TemporaryFile() as output:
        start, allocated = time.perf_counter(), 0
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=output)
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            with suppress(OSError, IndexError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                allocated = max(allocated, 1024 * int(status.split("RssAnon:")[1].split()[0]))
            time.sleep(0.02)
        seconds, (_, process.returncode, usage) = time.perf_counter() - start, ended
        if process.returncode:
            raise SystemExit(f"{arguments} failed.")
        output.seek(0)
        estimate = json.load(output)["att"]["estimate"]
    if abs(estimate - EFFECT) > 0.05:
        raise SystemExit(f"{arguments} gave {estimate}, where the effect is {EFFECT}.")
    resident = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(seconds, resident, allocated)


def measure(folder: Path, n_units: int, repeats: int, huge: bool) -> str:
    def made(units: int, ending: str) -> Path:
        if not (path := folder / f"long-{units * N_PERIODS}.{ending}").exists():
            # In a process of its own, whose memory the measured ones do not inherit.
            command = [sys.executable, "-m", "bench.long", "--make", str(path), str(units)]
            subprocess.run(command, check=True)
        return path

    parquet, fit = made(n_units, "parquet"), ["-m", "panelgpu", "fit"]
    with tempfile.TemporaryDirectory(dir=folder) as out:
        cases = {
            BASELINE: ["-m", "bench.long", "--duckdb", parquet],
            "Parquet": [*fit, parquet, *FLAGS],
            "CSV": [*fit, made(n_units, "csv"), *FLAGS],
            "Parquet, `--out`": [*fit, parquet, *FLAGS, "--out", out],
            "Parquet, `--out --tables parquet`": [*fit, parquet, *FLAGS, "--out", out],
        }
        cases["Parquet, `--out --tables parquet`"] += ["--tables", "parquet"]
        rounds = [{name: run(*case) for name, case in cases.items()} for _ in range(repeats)]
    runs = {name: min((x[name] for x in rounds), key=lambda x: x.seconds) for name in cases}
    if huge:
        larger = made(10 * n_units, "parquet")
        runs["Ten times the rows, `--memory-limit 1GB`"] = run(
            *fit, larger, *FLAGS, "--memory-limit", "1GB"
        )
    header = [
        f"{n_units * N_PERIODS:,} rows",
        "time",
        "over DuckDB",
        "peak",
        "without mapped files",
    ]
    rows = [
        [
            name,
            f"{x.seconds:.1f} s",
            f"{x.seconds / runs[BASELINE].seconds:.2f}",
            *(f"{size / 1e6:,.0f} MB" for size in (x.resident, x.allocated)),
        ]
        for name, x in runs.items()
    ]
    return table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the tables here, and reuse them")
    parser.add_argument("--quick", action="store_true", help="1.2 million rows, not 24 million")
    parser.add_argument("--repeats", type=int, default=1, help="take the fastest of so many runs")
    parser.add_argument("--huge", action="store_true", help="add ten times the rows: 15 GB of disk")
    parser.add_argument("--duckdb", help=argparse.SUPPRESS)
    parser.add_argument("--make", nargs=2, help=argparse.SUPPRESS)
    add_write_option(parser)
    args = parser.parse_args()
    if args.duckdb:
        return duckdb_script(args.duckdb)
    if args.make:
        return make_table(Path(args.make[0]), int(args.make[1]))
    with tempfile.TemporaryDirectory() as temporary:
        (folder := args.folder or Path(temporary)).mkdir(parents=True, exist_ok=True)
        figures = measure(folder, 10_000 if args.quick else 200_000, args.repeats, args.huge)
    runs = f"The fastest of {args.repeats} runs" if args.repeats > 1 else "One run"
    publish(args.write, "long", f"{runs}, with Python's start, on {machine()}.", figures)


if __name__ == "__main__":
    main()
