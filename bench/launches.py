"""Count what the default analysis asks of a GPU, with the real CuPy on the emulator.

These are counts, and say nothing of speed. `ci/cupy.sh` installs what they need.
"""

import argparse
import linecache
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import panelgpu as pg

from . import markdown

ROOT = Path(__file__).parents[1]
_PACKAGE = str(Path(pg.__file__).parent)
# Lines that only pass a call on, so that the line that called them is listed.
_RELAYS = ("backend.py", "slab.py")
_EVENTS = {"launches": "launch", "uploads": "upload", "downloads": "download", "waits": "sync"}


def _calling_line() -> tuple[str, int]:
    frame = sys._getframe()
    while frame.f_back and (
        not frame.f_code.co_filename.startswith(_PACKAGE)
        or Path(frame.f_code.co_filename).name in _RELAYS
    ):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno


def count(Y: np.ndarray, adoption: np.ndarray, method: str, event: str) -> tuple[Counter, Counter]:
    """All counts of a fit and ``att("event")`` on the card, and those of ``event`` by line."""
    sys.path.insert(0, str(ROOT / "ci" / "emulator"))
    import cudaemu
    import cupy

    values, lines = cupy.asarray(Y), Counter[tuple[str, int]]()
    options = {"method": method, "fixed_effects": True, "se": "placebo", "missing": "fill"}

    def listen(name: str, _: int) -> None:
        if name == event:
            lines[_calling_line()] += 1

    with cudaemu.counting() as seen, cudaemu.listening(listen):
        pg.staggered(values, adoption, "auto", **options).att("event")
    return seen, lines


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=20_000)
    parser.add_argument("--periods", type=int, default=120)
    parser.add_argument("--cohorts", type=int, default=30)
    parser.add_argument("--holes", type=float, nargs="+", default=[0.0, 0.03], help="shares")
    parser.add_argument("--method", choices=["factor", "blend"], default="factor")
    parser.add_argument("--top", type=int, default=0, help="list this many source lines")
    parser.add_argument("--by", choices=_EVENTS, default="launches", help="what ranks the lines")
    markdown.add_write_option(parser)
    args = parser.parse_args(argv)

    design = {"cohorts": args.cohorts, "fixed_effects": True, "dtype": np.float32}
    panel = pg.simulate.staggered_panel(args.units, args.periods, **design)
    chance, rows, listings = np.random.default_rng(0).random(panel.Y.shape), [], []
    for share in args.holes:
        name, Y = f"{share:.0%} holes", np.where(chance < share, np.nan, panel.Y)
        with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
            seen, lines = count(Y, panel.adoption, args.method, _EVENTS[args.by])
        calls = sum(n for x, n in seen.items() if x.startswith(("cub", "cusolver", "thrust")))
        kernels = sum(x.startswith("kernel ") for x in seen)
        numbers = [*(seen[event] for event in _EVENTS.values()), calls, kernels]
        rows.append([name, *(f"{n:,}" for n in numbers)])
        listings += [f"\n{name}, {args.by} by line:"] * bool(args.top)
        for (path, line), n in lines.most_common(args.top):
            source = linecache.getline(path, line).strip()
            listings.append(f"{n:>7,}  {path.removeprefix(_PACKAGE)[1:]}:{line}  {source}")
    title = f"{args.units:,} x {args.periods} float32 on the card, {args.cohorts} cohorts:"
    header = ["panel", *_EVENTS, "library calls", "distinct kernels"]
    markdown.publish(args.write, "launches", title, markdown.table(header, rows))
    print(*listings, sep="\n")


if __name__ == "__main__":
    main()
