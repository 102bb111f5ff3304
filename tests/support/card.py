"""The emulator's first card, emptied for one test."""

import gc
from collections import Counter
from contextlib import contextmanager

import cudaemu
import cupy

from panelgpu._data import budget

SIZE = 8 * 2**30


class Card:
    """``seen`` counts what has happened since `recount`: "launch", "sync", "upload bytes" ..."""

    def __init__(self):
        self.pool = cupy.get_default_memory_pool()
        self.pool.set_limit(0)
        cudaemu.set_capacity(SIZE)
        self.recount()

    def recount(self):
        self._before = cudaemu.counts()

    @property
    def seen(self):
        return cudaemu.counts() - self._before

    @property
    def used(self):
        """The cards that have run a kernel."""
        return {card for card in (0, 1) if self.seen[f"card {card}"]}

    def leave_free(self, size):
        budget.release()
        gc.collect()
        self.pool.free_all_blocks()
        cudaemu.set_capacity(cudaemu.held() + size)

    @contextmanager
    def uploads(self):
        """A Counter of the uploads of each size."""
        sizes = Counter()
        with cudaemu.listening(lambda event, size: sizes.update([size] * (event == "upload"))):
            yield sizes
