"""Requests to stop: raise them so that clean-up runs, or hold them back for a moment."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import FrameType

# Shells report a command that a signal ended as 128 plus the signal's number.
SIGNALLED = 128
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(BaseException):
    """The process was asked to end. Like KeyboardInterrupt, it passes ``except Exception``."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def stops_raised() -> AbstractContextManager[None]:
    def stop(number: int, frame: FrameType | None) -> None:
        raise Stopped(number)

    return _handled(_STOPS, stop)


@contextmanager
def stops_deferred() -> Iterator[None]:
    """Finish the block before acting on Ctrl-C or a request to end."""
    received: list[int] = []
    with _handled([signal.SIGINT, *_STOPS], lambda number, frame: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])


@contextmanager
def _handled(
    numbers: Sequence[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # A signal that is ignored, as under nohup, stays so.
    active = [n for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, handler) for number in active}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
