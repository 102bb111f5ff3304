"""The entry point. It imports next to nothing until it can answer Ctrl-C with one line."""

import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

from panelgpu._cli.signals import SIGNALLED, Stopped, stops_deferred, stops_raised


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    try:
        with stops_raised():
            # A compiled module that is interrupted as it loads raises ImportError instead.
            with stops_deferred():
                from panelgpu._cli.command import run_command

            return run_command(argv)
    except KeyboardInterrupt:
        return _stopped("interrupted", signal.SIGINT)
    except Stopped as stop:
        return _stopped("terminated", stop.number)


def _stopped(word: str, number: int) -> int:
    with suppress(OSError):
        print(f"panelgpu: {word}", file=sys.stderr)
    return SIGNALLED + number
