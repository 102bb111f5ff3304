"""The output folder, written whole or not at all.

Files are written under provisional names and moved into place together. A manifest records
their sizes and checksums, so that a later run can tell them from files that the user has changed.
"""

import json
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from panelgpu._cli.signals import stops_deferred
from panelgpu._errors import PanelError, PanelWarning, warn

MANIFEST = ".panelgpu.json"
_CHECKSUMS = "crc32"  # the manifest's one key that is not a file's name; older folders lack it
# It is the first to go and the last to arrive, so it is there only in a complete set.
_LAST = "att.csv"


class Staging:
    """Hands out the provisional path of each output."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.paths: dict[str, Path] = {}

    def path(self, name: str) -> Path:
        # The ending marks what a killed process leaves behind as unfinished.
        return self.paths.setdefault(name, self.folder / f"{name}.partial")


@contextmanager
def staged_folder(folder: Path, inputs: Sequence[Path], names: Sequence[str]) -> Iterator[Staging]:
    """Check ``folder`` before the work starts, and fill it if the block ends well.

    No input may be one of the ``names`` that this run may write, or the previous run's to remove.
    """
    target = Path(os.path.realpath(folder))
    _refuse_clashes(folder, target, inputs, [*names, *_read_manifest(target)])
    # Renaming is atomic only within one file system.
    home = next(path for path in (target, *target.parents) if os.path.exists(path))
    with ExitStack() as stack:
        with writing(folder):
            staging = Staging(stack.enter_context(unfinished(home)))
        yield staging
        with writing(folder):
            _seal(staging)
            with stops_deferred():
                _publish(staging, target)


@contextmanager
def unfinished(home: Path) -> Iterator[Path]:
    """A hidden folder for provisional files, which is removed however the block ends."""
    folder = home / f".panelgpu-unfinished-{secrets.token_hex(4)}"
    try:
        folder.mkdir()
        yield folder
    finally:
        with stops_deferred():
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Report a failure under the name that the user gave, not a provisional one."""
    try:
        yield
    except OSError as error:
        raise PanelError(f"cannot write to {folder}: {error.strerror or error}.") from error


def _refuse_clashes(
    folder: Path, target: Path, inputs: Sequence[Path], names: Sequence[str]
) -> None:
    if os.path.exists(target) and not target.is_dir():
        raise PanelError(f"--out {folder} is a file. Name a folder.")
    for source in filter(os.path.exists, inputs):
        if target.is_relative_to(os.path.realpath(source)):
            raise PanelError(f"--out {folder} is inside the input {source}. Name another folder.")
        for name in names:
            if os.path.exists(target / name) and (target / name).samefile(source):
                raise PanelError(
                    f"the input {source} has the name of an output in {folder}. Rename it, or "
                    "name another folder."
                )


def _seal(staging: Staging) -> None:
    """Write the manifest, and flush all files to disk before they get their final names."""
    sizes = {name: path.stat().st_size for name, path in staging.paths.items()}
    checksums = {name: _checksum(path) for name, path in staging.paths.items()}
    staging.path(MANIFEST).write_text(json.dumps(sizes | {_CHECKSUMS: checksums}))
    for path in staging.paths.values():
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())


def _publish(staging: Staging, target: Path) -> None:
    arriving = sorted(staging.paths, key=lambda name: (name == _LAST, name != MANIFEST))
    if not target.exists():
        for name in arriving:
            staging.paths[name].rename(staging.folder / name)
        target.parent.mkdir(parents=True, exist_ok=True)
        staging.folder.rename(target)
        return
    earlier = _read_manifest(target)
    moves, kept = [], []
    leaving = {*earlier}.intersection(os.listdir(target)) - {_CHECKSUMS}
    leaving |= {name for name in arriving if os.path.lexists(target / name)}
    for name in sorted(leaving, key=lambda name: (name == MANIFEST, name != _LAST, name)):
        path = target / name
        if name == MANIFEST or _is_unchanged(path, earlier):
            moves.append((path, staging.folder / f"{name}.old"))
        else:
            moves.append((path, _free_name(path)))
            kept.append(moves[-1])
    _move_all([*moves, *((staging.paths[name], target / name) for name in arriving)])
    for path, backup in kept:
        warn(f"{path.name} was not as panelgpu left it, and is kept as {backup}.", PanelWarning)


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as stream:
        while block := stream.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return checksum


def _is_unchanged(path: Path, manifest: dict[str, Any]) -> bool:
    if not (path.is_file() and path.stat().st_size == manifest.get(path.name)):
        return False
    checksums = manifest.get(_CHECKSUMS)
    return not isinstance(checksums, dict) or checksums.get(path.name) == _checksum(path)


def _read_manifest(target: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((target / MANIFEST).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def _free_name(path: Path) -> Path:
    candidates = (path.with_name(f"{path.name}.bak{n or ''}") for n in count())
    return next(name for name in candidates if not os.path.lexists(name))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make every move, or undo those that were made."""
    for done, (source, destination) in enumerate(moves):
        try:
            source.rename(destination)
        except OSError:
            for back, moved in reversed(moves[:done]):
                with suppress(OSError):
                    moved.rename(back)
            raise
