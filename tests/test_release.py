"""Programs and folders made for commit 6b2726d keep working. Additions are allowed."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from tests.support import release

SURFACE, COMMANDS, ESTIMATES = (
    json.loads((release.FOLDER / f"{name}.json").read_text())
    for name in ("surface", "commands", "estimates")
)
# An iteration may stop elsewhere within 0.005 standard errors, which are about 0.2 for a cell.
DIRECT, ITERATIVE = 1e-8, 1e-3
MANIFEST = ".panelgpu.json"
INFERENCE = ["std_error", "lower", "upper", "p_value", "significant"]  # these may be corrected


@pytest.fixture(scope="module")
def surface():
    return release.surface()


@pytest.fixture(scope="module")
def estimates():
    return release.estimates()


@pytest.fixture(scope="module")
def input_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        release.write_inputs()
    return folder


@pytest.fixture
def inputs(input_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(input_files, tmp_path / "work"))


def missing(released, current):
    return sorted(set(released) - set(current))


def test_names(surface):
    assert missing(SURFACE["names"], surface["names"]) == []
    assert isinstance(pg.__version__, str)


def test_errors_and_warnings_are_caught_as_before(surface):
    for name, bases in SURFACE["bases"].items():
        assert missing(bases, surface["bases"][name]) == [], name


@pytest.mark.parametrize("name", SURFACE["signatures"])
def test_arguments(surface, name):
    released = [x.split(" ", 2) for x in SURFACE["signatures"][name]]
    current = [x.split(" ", 2) for x in surface["signatures"][name]]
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


def test_four_block_takes_the_keywords_of_staggered():
    current = release.parameters(pg.four_block)
    if any("VAR_KEYWORD" in x for x in current):
        current += release.parameters(pg.staggered)
    keywords = [x for x in SURFACE["signatures"]["staggered"] if "KEYWORD_ONLY" in x]
    assert missing(keywords, current) == []
    defaults = inspect.signature(pg.staggered).parameters
    given = {name: defaults[name].default for name in (x.split()[0] for x in keywords)}
    assert pg.four_block(release.small_panel()[0], 17, 7, 2, **given).rank == 2


def test_columns_and_keys():
    current = release.outputs()
    for name, columns in SURFACE["columns"].items():
        assert current["columns"][name][: len(columns)] == columns, name
    assert missing(SURFACE["keys"], current["keys"]) == []


@pytest.mark.parametrize("name", ESTIMATES)
def test_estimates(estimates, name):
    tolerance = ITERATIVE if "iterative" in name else DIRECT
    for key, values in ESTIMATES[name].items():
        np.testing.assert_allclose(estimates[name][key], values, 0, tolerance, err_msg=key)


def test_flags():
    current = release.flags()
    assert missing(SURFACE["flags"], current) == []
    for flag, choices in SURFACE["flags"].items():
        assert missing(choices, current[flag]) == [], flag


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize("command", COMMANDS)
def test_commands(command):
    released, current = COMMANDS[command], release.command_results(command)
    assert missing(released["keys"], current["keys"]) == []
    assert released["settings"]["design"].items() <= current["settings"]["design"].items()
    assert released["settings"] | {"design": None} == current["settings"] | {"design": None}
    np.testing.assert_allclose(current["estimates"], released["estimates"], 0, ITERATIVE)


def names_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def assert_same_results(old, new):
    if old.suffix == ".csv":
        released, current = pd.read_csv(old), pd.read_csv(new)
        assert list(current.columns[: released.shape[1]]) == list(released.columns)
        kept = released.columns.difference(INFERENCE)
        pd.testing.assert_frame_equal(current[kept], released[kept], rtol=0, atol=ITERATIVE)
    elif old.suffix == ".npy":
        released, current = np.load(old), np.load(new)
        np.testing.assert_array_equal(np.isnan(current), np.isnan(released), strict=True)
        assert current.dtype == released.dtype
        if old.stem not in INFERENCE:
            np.testing.assert_allclose(current, released, 0, DIRECT)
    elif old.name == "summary.json":
        released, current = (release.keys(json.loads(path.read_text())) for path in (old, new))
        assert missing(released, current) == []


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize("name", release.WRITTEN)
def test_a_released_folder_is_written_again_in_place(name):
    old, new = release.FOLDER / name, shutil.copytree(release.FOLDER / name, Path("out"))
    for path in new.iterdir():  # so that only a file that is written again can pass
        if path.name != MANIFEST:
            path.write_bytes(bytes(path.stat().st_size))
    release.run(f"{release.WRITTEN[name]} --out out")
    assert missing(names_in(old), names_in(new)) == []
    assert not list(new.glob("*.bak*"))
    for path in old.iterdir():
        assert any((new / path.name).read_bytes()), path.name
        assert_same_results(path, new / path.name)


@pytest.mark.usefixtures("inputs")
@pytest.mark.parametrize("name", release.WRITTEN)
def test_a_released_manifest_tells_its_files_from_the_users(name):
    folder = shutil.copytree(release.FOLDER / name, Path("out"))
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


@pytest.mark.filterwarnings("ignore::panelgpu.WeightWarning")
def test_the_trend_by_weight_is_added_where_the_release_added_it():
    """Heavy units are quiet and few are treated, so today's narrower intervals would add more."""
    added = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        weights, adoption = rng.lognormal(size=300), np.repeat([10, 7, 5], [290, 5, 5])
        values = rng.standard_normal((300, 10)) / weights[:, None] ** 0.5
        values += 0.4 * np.outer(np.log(weights), np.linspace(0, 1, 10))
        fit = pg.staggered(values, adoption, 0, fixed_effects=True)
        added.append(fit.with_weight_trend(weights, if_needed=True).weight_trend)
    assert np.flatnonzero(added).tolist() == [1, 2, 3, 4, 7, 8, 10, 13, 14, 15, 19, 23]
