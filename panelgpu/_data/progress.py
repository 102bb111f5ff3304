"""Progress bars, shown only to a person and only on long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 1.0  # seconds before a bar appears


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(task: str, total: int, wanted: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that reports finished units."""
    if not (wanted and is_watched()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(
        total=total, desc=task, unit=" units", unit_scale=True, delay=_DELAY, leave=False
    ) as bar:
        yield bar.update
