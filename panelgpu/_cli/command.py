"""Run a command, and turn whatever goes wrong into a line and an exit code."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress

from panelgpu._cli import messages
from panelgpu._cli.arguments import UsageError, _Parser, parse
from panelgpu._cli.signals import SIGNALLED, stops_deferred
from panelgpu._cli.study_arguments import STUDIES, parse_study
from panelgpu._errors import PanelWarning

_SIGPIPE = 13
_DESCRIPTION = "Counterfactuals and intervals for panels with staggered adoption."
_COMMANDS = {
    "fit": "estimate treatment effects from a file",
    **STUDIES,
    "check": "test the array backends on this machine",
}


def run_command(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show is no reason to lose the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PanelWarning)
            warnings.showwarning = messages.warning_printer()
            return _run(argv)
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


def _parse(argv: Sequence[str]) -> Namespace:
    """Hand the arguments to their command's parser; without a command, list them all."""
    if argv and argv[0] in STUDIES:
        return parse_study(argv[0], argv[1:])
    if not argv or argv[0] not in (*_COMMANDS, "--version"):
        parser = _Parser(prog="panelgpu", description=_DESCRIPTION, allow_abbrev=False)
        parser.add_argument("--version", action="store_true", help="show the version and exit")
        listed = "{" + ",".join(_COMMANDS) + "}"
        commands = parser.add_subparsers(dest="command", required=True, metavar=listed)
        for name, purpose in _COMMANDS.items():
            commands.add_parser(name, help=purpose)
        parser.parse_args(argv)
    return parse(argv)


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
    except SystemExit:
        # argparse has printed the help or the version.
        _print("")
        return 0
    if args.command == "check":
        with stops_deferred():
            from panelgpu._check import run_check

        code = run_check()
        _print("")
        return code
    # Nothing that a library prints may end up among the JSON.
    with redirect_stdout(sys.stderr):
        text = _study(args) if args.command in STUDIES else _fit(args)
    _print(text + "\n")
    return 0


def _fit(args: Namespace) -> str:
    # Imported late, so that help and usage errors do not wait for pandas.
    with stops_deferred():
        from panelgpu._cli.fit import run_fit

    return run_fit(args)


def _study(args: Namespace) -> str:
    with stops_deferred():
        from panelgpu._cli.study import run_study

    return run_study(args)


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
