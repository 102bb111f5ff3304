"""Programs and folders made for a release keep working. Additions are allowed.

Results are held to rounding, but for those in `MOVED`. To list the results that differ:

    python -m tests.support.release_results
"""

import inspect
import json
import re
import shutil
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from tests.support import release, release_results
from tests.support.release import COMMANDS, FOLDER, RELEASES, WRITTEN
from tests.support.release_results import case_gaps, cases, read_table, recorded


class Moved(NamedTuple):
    """Results that were corrected on purpose, and how close they stay to a release's."""

    pattern: str  # a regular expression, searched for in "case: part"
    reason: str
    shift: float = 0.0  # of an estimate, in the release's standard errors
    factor: float = 1.0  # by which a standard error or an interval may grow or shrink


MOVED = [
    Moved(
        "^(?!paper, (defaults|randomized|second order|heteroskedastic)).*: (average|.*csv)",
        "A placebo average has one variance, however it is asked for.",
        factor=1.16,
    ),
    Moved(": held out|pretrend_p_value", "So has the pre-trend check.", 0.04, 1.04),
    Moved(
        "weights: average by",
        "How much of a bias by weight counts is decided for all the rows together.",
        factor=1.24,
    ),
    Moved(
        "cluster: average|--cluster",
        "A cluster's weights are added before they are squared, under one covariance.",
        factor=1.5,
    ),
    Moved("cluster: held out", "The same.", 0.12, 1.35),
    Moved("close calls", 'weight_trend="auto" uses the noise ratio of every other variance.', 1.0),
    Moved("^blend", "The bias of shrunken slopes is measured free of attenuation.", 0.0, 1.07),
    Moved("holes|--na gap", "Each period is regressed on its observed controls.", 0.55, 1.16),
]

MANIFEST = ".panelgpu.json"
releases = pytest.mark.parametrize("commit", RELEASES)
surface = cache(release.surface)


def each(names_of):
    return pytest.mark.parametrize(
        ("commit", "name"), [(commit, name) for commit in RELEASES for name in names_of(commit)]
    )


@pytest.fixture
def inputs():
    with release.among_inputs():
        yield


def missing(released, current):
    return sorted(set(released) - set(current))


def assert_held(gaps):
    """Each part is as released, or within the widest bounds that `MOVED` gives it."""
    beyond = {}
    for name, gap in gaps.items():
        bounds = [(x.shift, x.factor) for x in MOVED if re.search(x.pattern, name)]
        shift, factor = np.max([(0.0, 1.0), *bounds], axis=0)
        # Whatever else moves, the paper's estimator at a given rank keeps its estimates.
        if re.match("paper.*: (average|cells|in sample)", name):
            shift = 0.0
        if not gap.is_within(shift, factor):
            beyond[name] = gap
    assert not beyond


@releases
def test_names(commit):
    assert missing(recorded(commit, "surface")["names"], surface(commit)["names"]) == []
    assert isinstance(pg.__version__, str)


@releases
def test_errors_and_warnings_are_caught_as_before(commit):
    for name, bases in recorded(commit, "surface")["bases"].items():
        assert missing(bases, surface(commit)["bases"][name]) == [], name


@each(lambda commit: recorded(commit, "surface")["signatures"])
def test_arguments(commit, name):
    released = [x.split(" ", 2) for x in recorded(commit, "surface")["signatures"][name]]
    current = [x.split(" ", 2) for x in surface(commit)["signatures"][name]]
    by_name = {argument: (kind, default) for argument, kind, default in current}
    for position, (argument, kind, default) in enumerate(released):
        if kind == "VAR_KEYWORD":
            continue
        assert argument in by_name
        assert by_name[argument][0] in (kind, "POSITIONAL_OR_KEYWORD"), argument
        assert default in (by_name[argument][1], "required"), argument
        assert kind == "KEYWORD_ONLY" or current[position][0] == argument
    for argument in missing(by_name, [x[0] for x in released]):
        kind, default = by_name[argument]
        assert default != "required" or kind.startswith("VAR"), argument


@releases
def test_four_block_takes_the_keywords_of_staggered(commit):
    current = release.parameters(pg.four_block)
    if any("VAR_KEYWORD" in x for x in current):
        current += release.parameters(pg.staggered)
    released = recorded(commit, "surface")["signatures"]["staggered"]
    keywords = [x for x in released if "KEYWORD_ONLY" in x]
    assert missing(keywords, current) == []
    defaults = inspect.signature(pg.staggered).parameters
    given = {name: defaults[name].default for name in (x.split()[0] for x in keywords)}
    assert pg.four_block(release.small_panel()[0], 17, 7, 2, **given).rank == 2


@releases
def test_columns_and_keys(commit):
    released, current = recorded(commit, "surface"), release.outputs(commit)
    for name, columns in released["columns"].items():
        assert current["columns"][name][: len(columns)] == columns, name
    assert missing(released["keys"], current["keys"]) == []


@releases
def test_flags(commit):
    released, current = recorded(commit, "surface")["flags"], release.flags(commit)
    assert missing(released, current) == []
    for flag, choices in released.items():
        assert missing(choices, current[flag]) == [], flag


@each(lambda commit: [name for name in cases(commit) if name not in COMMANDS[commit]])
def test_results(commit, name):
    assert_held(case_gaps(commit, name))


@pytest.mark.parametrize("command", COMMANDS[RELEASES[-1]])
def test_commands(command):
    current = release.command_facts(command)
    design = current["settings"].pop("design", {})
    for commit in (x for x in RELEASES if command in COMMANDS[x]):
        released = recorded(commit, "commands")[command]
        assert missing(released["keys"], current["keys"]) == []
        settings = dict(released["settings"])
        assert settings.pop("design", {}).items() <= design.items()
        assert settings.items() <= current["settings"].items()
        assert_held(case_gaps(commit, command))


def names_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def assert_same_layout(old, new):
    if old.suffix in (".csv", ".parquet"):
        released, current = read_table(old), read_table(new)
        assert list(current.columns[: released.shape[1]]) == list(released.columns)
        labels = released.select_dtypes(exclude="float").columns.difference(["significant"])
        pd.testing.assert_frame_equal(current[labels], released[labels])
    elif old.suffix == ".npy":
        released, current = np.load(old), np.load(new)
        np.testing.assert_array_equal(np.isnan(current), np.isnan(released), strict=True)
        assert current.dtype == released.dtype
    elif old.name == "summary.json":
        released, current = (release.keys(json.loads(path.read_text())) for path in (old, new))
        assert missing(released, current) == []


@pytest.mark.usefixtures("inputs")
@each(WRITTEN.get)
def test_a_released_folder_is_written_again_in_place(commit, name):
    old = FOLDER / commit / name
    new = shutil.copytree(old, Path("out"))
    for path in new.iterdir():  # so that only a file that is written again can pass
        if path.name != MANIFEST:
            path.write_bytes(bytes(path.stat().st_size))
    release.run(f"{WRITTEN[commit][name]} --out out")
    assert missing(names_in(old), names_in(new)) == []
    assert not list(new.glob("*.bak*"))
    for path in old.iterdir():
        assert any((new / path.name).read_bytes()), path.name
        assert_same_layout(path, new / path.name)
    assert_held(release_results.folder_gaps(commit, name, release_results.of_folder(new)))


@pytest.mark.usefixtures("inputs")
@each(WRITTEN.get)
def test_a_released_manifest_tells_its_files_from_the_users(commit, name):
    folder = shutil.copytree(FOLDER / commit / name, Path("out"))
    (folder / "notes.txt").write_text("mine")
    edited = (folder / "att.csv").read_bytes() + b"checked\n"
    (folder / "att.csv").write_bytes(edited)
    # This run writes neither the plots nor the dense arrays, so the earlier ones must go.
    command = f"{release.TABLE} --treatment d --rank 1 --no-plots"
    _, messages = release.run(f"{command} --out out")
    release.run(f"{command} --out fresh")
    assert names_in(folder) == names_in("fresh") | {"notes.txt", "att.csv.bak"}
    assert (folder / "att.csv.bak").read_bytes() == edited
    assert (folder / "notes.txt").read_text() == "mine"
    assert "att.csv.bak" in messages
