"""Give each CPU core slabs of its own.

BLAS shares a thin product badly between threads, and NumPy shares nothing else at all. So during
a large pass BLAS is held to one thread, and as many Python threads as it had take its place.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from .blas import controller

T = TypeVar("T")

_HELD = threading.local()
_IN_USE = threading.Lock()  # the limit is process-wide, so only one caller may set and restore it


@contextmanager
def open_lanes(most: int) -> Iterator[int]:
    """Yield how many threads to use. ``OMP_NUM_THREADS`` and the like bound it, through BLAS.

    Idle BLAS threads spin for a while and would crowd the lanes, so callers open them around
    several passes and the algebra between. Within that, ``most=1`` gives BLAS its threads back.
    """
    threads = getattr(_HELD, "threads", None)
    if threads is not None:
        with controller().limit(limits=threads if most < 2 else 1):
            yield min(threads, most)
    elif most < 2 or not _IN_USE.acquire(blocking=False):
        yield 1
    else:
        try:
            _HELD.threads = min(
                (blas.num_threads for blas in controller().lib_controllers), default=1
            )
            with open_lanes(most) as lanes:
                yield lanes
        finally:
            _HELD.threads = None
            _IN_USE.release()


def run_in_lanes(work: Callable[[int, T], object], items: Sequence[T], lanes: int) -> None:
    """Call ``work(lane, item)``. Items are dealt out in turn, so that sums are reproducible."""
    if lanes == 1 or len(items) < 2:
        for item in items:
            work(0, item)
        return
    stop = threading.Event()

    def run(lane: int) -> None:
        try:
            for item in items[lane::lanes]:
                if stop.is_set():
                    return
                work(lane, item)
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(lanes - 1) as pool:
        others = [pool.submit(run, lane) for lane in range(1, lanes)]
        run(0)
        for other in others:
            other.result()
