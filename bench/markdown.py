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


def machine() -> str:
    """The hardware, for a table of times."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} cores, {model[1] if model else platform.machine()}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(_text(cell) for cell in line) + " |" for line in lines)


def _text(cell: object) -> str:
    return str(cell).replace("|", "\\|").replace("<", "&lt;")


def percent(share: float) -> str:
    return f"{100 * share:.1f}"


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"
