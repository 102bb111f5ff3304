"""Markdown for the reports, and the files that the manual's evidence pages include."""

import argparse
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

TABLES = Path(__file__).parents[1] / "docs" / "evidence" / "tables"


def add_write_option(parser: argparse.ArgumentParser) -> None:
    """``--write`` sets ``args.write``, the folder for `publish`."""
    parser.add_argument(
        "--write",
        type=Path,
        nargs="?",
        const=TABLES,
        metavar="FOLDER",
        help="also write each table to a file; by default among those that the manual includes",
    )


def publish(folder: Path | None, name: str, *paragraphs: str) -> None:
    """Print a table and the lines that say how it was measured, and write them to ``name.md``."""
    text = "\n\n".join(paragraphs) + "\n"
    print(text, flush=True)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.md").write_text(text, encoding="utf-8")


def read_table(path: Path) -> list[list[str]]:
    """The header and the rows of the table in a file; nothing if there is no such file."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return [[x.strip() for x in line[2:-2].split(" | ")] for line in lines if line.startswith("| ")]


def publish_rows(
    folder: Path | None,
    name: str,
    caption: str,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    keys: int = 1,
) -> None:
    """As `publish`, for a table that is measured in parts.

    A row replaces the file's row with the same first ``keys`` cells. The file's other rows stay,
    unless its header differs.
    """
    kept = [] if folder is None else read_table(folder / f"{name}.md")
    kept = kept[1:] if kept[:1] == [list(header)] else []
    merged = {tuple(map(str, row[:keys])): row for row in [*kept, *rows]}
    publish(folder, name, caption, table(header, merged.values()))


def machine() -> str:
    """The hardware, for a table of times."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores, {model[1] if model else platform.machine()}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    first, *rest = ("| " + " | ".join(map(_text, line)) + " |" for line in [header, *rows])
    return "\n".join([first, "|" + "---|" * len(header), *rest])


def _text(cell: object) -> str:
    return str(cell).replace("|", "\\|").replace("<", "&lt;")


def percent(share: float) -> str:
    return f"{100 * share:.1f}"


def percents(shares: Iterable[float]) -> str:
    """Several figures in one cell, such as those of the two methods."""
    return ", ".join(map(percent, shares))


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
