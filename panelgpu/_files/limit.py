"""How far a compressed file may expand in memory."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from panelgpu._errors import PanelError

_VARIABLE = "PANELGPU_UNPACKED_GB"
# Tables of measurements pack some 3 to 30 times, and a run of one byte 1,000 times or more.
_RATIO = 100
_FLOOR = 10**9
# Rows that are streamed take disk, not memory, and a sorted panel of counts packs very well.
_STREAMED = 4
_BLOCK = 1 << 22


@dataclass(frozen=True)
class Limit:
    """1 GB, or 100 times the ``packed`` size of the file as it was given if that is more."""

    path: Path
    packed: int
    allowance: int = 1

    @property
    def size(self) -> float:
        if not (given := os.environ.get(_VARIABLE)):
            return self.allowance * max(_FLOOR, _RATIO * self.packed)
        try:
            if float(given) > 0:
                return float(given) * 1e9
        except ValueError:
            pass
        raise PanelError(f"{_VARIABLE} is a positive number of gigabytes, not {given!r}.")

    def check(self, n_bytes: int) -> None:
        if n_bytes > self.size:
            raise PanelError(
                f"{self.path} has {self.packed / 1e6:,.3g} MB but expands to more than the limit "
                f"of {self.size / 1e9:,.3g} GB. If it is meant to and memory allows, set the "
                f"environment variable {_VARIABLE} to a higher limit."
            )

    def check_cells(self, n_rows: int, n_columns: int) -> None:
        """For formats that state their shape: a cell takes 8 bytes once it is read."""
        self.check(8 * n_rows * n_columns)

    def check_streamed(self, n_rows: int, n_columns: int) -> None:
        replace(self, allowance=_STREAMED).check_cells(n_rows, n_columns)

    def read(self, open_stream: Callable[[], Any]) -> bytes:
        """Unpack a stream. A large one is measured first, so that a refusal takes little memory."""
        blocks, total, most_kept = [], 0, self.size / 5
        with open_stream() as stream:
            while block := stream.read(_BLOCK):
                self.check(total := total + len(block))
                blocks.append(block)
                if total > most_kept:
                    blocks.clear()
        if total <= most_kept:
            return b"".join(blocks)
        with open_stream() as stream:
            return stream.read(total)
