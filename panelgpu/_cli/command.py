"""Run a command, and turn whatever goes wrong into a line and an exit code."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress

from panelgpu._cli import messages
from panelgpu._cli.arguments import UsageError, parse
from panelgpu._cli.signals import SIGNALLED, stops_deferred
from panelgpu._errors import PanelWarning

_SIGPIPE = 13


def run_command(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show is no reason to lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PanelWarning)
            warnings.showwarning = printer = messages.WarningPrinter()
            return _run(argv, printer.said if _is_one_stream() else set())
    except UsageError as error:
        messages.say(f"error: {error}")
        return 2
    except BrokenPipeError:
        _abandon_stdout()
        return SIGNALLED + _SIGPIPE
    except Exception as error:
        if os.environ.get("PANELGPU_TRACEBACK"):
            raise
        messages.say(f"error: {messages.describe(error)}")
        return 1


def _run(argv: Sequence[str] | None, seen: set[str]) -> int:
    """``seen`` holds the warnings that the reader of standard output has before them."""
    try:
        args = parse(argv)
    except SystemExit:
        # argparse has printed the help or the version.
        _print("")
        return 0
    # Imported late, so that help and usage errors do not wait for NumPy and pandas.
    with stops_deferred():
        if args.command == "check":
            from panelgpu._check import run_check
        elif args.command == "fit":
            from panelgpu._cli.fit import run_fit
        else:
            from panelgpu._cli.study import run_study
    if args.command == "check":
        code = run_check()
        _print("")
        return code
    # Nothing that a library prints may end up among the JSON.
    with redirect_stdout(sys.stderr):
        text = run_fit(args, seen) if args.command == "fit" else run_study(args)
    _print(text + "\n")
    return 0


def _is_one_stream() -> bool:
    """Whether results and warnings go to the same terminal or file."""
    with suppress(AttributeError, OSError, ValueError):
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    return False


def _print(text: str) -> None:
    """Flush here, where a full disk or a closed pipe can still be reported."""
    try:
        print(text, end="", flush=True)
    except OSError as error:
        _abandon_stdout()
        error.filename = "standard output"
        raise


def _abandon_stdout() -> None:
    """Python flushes once more on exit, and would complain of the same fault."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
