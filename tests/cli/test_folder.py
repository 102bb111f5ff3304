import os
import signal
from pathlib import Path

import pytest

from panelgpu._cli.folder import MANIFEST, staged_folder
from panelgpu._errors import PanelError, PanelWarning


def write(folder, files, inputs=()):
    with staged_folder(folder, inputs, files) as staging:
        for name, text in files.items():
            staging.path(name).write_text(text)


def content(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.name != MANIFEST}


def test_a_second_run_replaces_the_first_and_nothing_else(tmp_path):
    write(out := tmp_path / "out", {"att.csv": "1", "rank.png": "1"})
    (out / "notes.txt").write_text("mine")
    (out / "effect.npy").write_text("mine too")
    write(out, {"att.csv": "2"})
    assert content(out) == {"att.csv": "2", "notes.txt": "mine", "effect.npy": "mine too"}
    assert os.listdir(tmp_path) == ["out"]


def test_a_file_in_the_way_is_kept(tmp_path):
    (tmp_path / "summary.txt").write_text("mine")
    (tmp_path / "summary.txt.bak").write_text("older")
    with pytest.warns(PanelWarning, match=r"summary\.txt\.bak1"):
        write(tmp_path, {"summary.txt": "new"})
    assert content(tmp_path) == {
        "summary.txt": "new",
        "summary.txt.bak": "older",
        "summary.txt.bak1": "mine",
    }


def test_an_interrupted_run_leaves_the_earlier_one(tmp_path):
    write(tmp_path, {"att.csv": "1"})
    with pytest.raises(KeyboardInterrupt), staged_folder(tmp_path, [], []) as staging:
        staging.path("att.csv").write_text("2")
        assert [path.read_text() for path in tmp_path.rglob("*.csv")] == ["1"]
        raise KeyboardInterrupt
    assert content(tmp_path) == {"att.csv": "1"}


@pytest.mark.parametrize("failing", range(6))
def test_a_failed_move_is_undone(tmp_path, monkeypatch, failing):
    write(tmp_path, {"att.csv": "1", "cells.csv": "1"})
    rename, calls = Path.rename, iter(range(100))

    def faulty(source, destination):
        if next(calls) == failing:
            raise PermissionError(13, "The file is open in another program")
        rename(source, destination)

    monkeypatch.setattr(Path, "rename", faulty)
    with pytest.raises(PanelError, match=r"cannot write to .* open in another program"):
        write(tmp_path, {"att.csv": "2", "cells.csv": "2"})
    assert content(tmp_path) == {"att.csv": "1", "cells.csv": "1"}


def test_ctrl_c_waits_for_the_last_move(tmp_path, monkeypatch):
    rename = Path.rename

    def interrupted(source, destination):
        signal.raise_signal(signal.SIGINT)
        rename(source, destination)

    monkeypatch.setattr(Path, "rename", interrupted)
    # A test run in the background starts with Ctrl-C ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            write(tmp_path, {"att.csv": "2", "cells.csv": "2"})
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert content(tmp_path) == {"att.csv": "2", "cells.csv": "2"}


def test_an_unusable_folder_is_refused_before_the_work(tmp_path):
    (data := tmp_path / "cells.csv").write_text("input")
    for folder, inputs, message in [
        (tmp_path, [data], "has the name of an output"),
        (tmp_path / "out", [tmp_path], "inside the input"),
        (data, [], "is a file"),
        (data / "out", [], "cannot write to"),
    ]:
        with pytest.raises(PanelError, match=message), staged_folder(folder, inputs, [data.name]):
            pytest.fail("the work started")
    assert content(tmp_path) == {"cells.csv": "input"}
