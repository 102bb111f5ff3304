import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from panelgpu._cli import outputs
from panelgpu._cli.messages import as_flags

FIT = "fit panel.csv --outcome y --unit u --time t --treatment d"


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("", "required"),
        ("fit panel.csv --unit u", "--treatment --adoption"),
        (f"{FIT} --adoption g", "not allowed with"),
        (f"{FIT} --rnak 2", "did you mean --rank?"),
        (f"{FIT} --rank two", "neither auto nor a whole number"),
        (f"{FIT} --alpha 95", "between 0 and 1"),
        (f"{FIT} --covariates y", "'y' is given more than once"),
        (f"{FIT} --scheduler threads", "this file is a table"),
        ("fit panel.csv --unit u --adoption g", "needs --outcome, --time"),
        ("fit y.npy --adoption g.npy --unit u", "this file is an array"),
        ("fit y.npy --adoption g.npy --dense", "needs --out"),
        ("fit y.npy --adoption g.npy --scheduler thread", "not threads"),
    ],
)
def test_a_usage_error_is_one_line(run, table, command, text):
    np.save("y.npy", np.ones((2, 2)))
    assert run(command).failed(text, code=2)


@pytest.mark.parametrize("command", ["--help", "fit --help", "--version"])
def test_help_and_version(run, command):
    done = run(command)
    assert done.code == 0
    assert "panelgpu" in done.out


def test_a_missing_file_is_named(run):
    assert run(FIT).failed("panel.csv: No such file")


def test_check_returns_the_self_tests_code(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "panelgpu._check", SimpleNamespace(run_check=lambda: 3))
    assert run("check").code == 3


@pytest.mark.parametrize(
    ("fault", "text", "code"),
    [
        (MemoryError(), "out of memory", 1),
        (KeyboardInterrupt(), "interrupted", 130),
        (signal.SIGTERM, "terminated", 143),
        (OSError(28, "No space left on device"), "cannot write to out: No space left", 1),
        (RuntimeError("two\nlines \x1b[31m"), r"RuntimeError: two lines \x1b[31m", 1),
    ],
)
def test_a_run_that_stops_while_writing_leaves_nothing(run, table, monkeypatch, fault, text, code):
    def stop(*args):
        if isinstance(fault, BaseException):
            raise fault
        signal.raise_signal(fault)

    monkeypatch.setattr(outputs, "_figures", stop)
    assert run(f"{FIT} --rank 1 --out out").failed(text, code)
    assert os.listdir() == ["panel.csv"]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("pass reversals='absorb' to", "pass --reversals absorb to"),
        ('or `missing="fill"`.', "or --missing fill."),
        ("never=0, or never=float('inf').", "--never 0, or --never inf."),
        ("Give time_format= (such as", "Give --time-format (such as"),
        (
            "add fixed_effects=True, not fixed_effects=False",
            "add --fixed-effects, not --no-fixed-effects",
        ),
        ("with device=None.", "with no --device."),
        ("unit 'rank=1' and dose=2", "unit 'rank=1' and dose=2"),
    ],
)
def test_keywords_become_flags(message, expected):
    assert as_flags(message) == expected


def test_a_base_install_reads_standard_input(table, tmp_path):
    script = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys('openpyxl matplotlib zarr dask'.split()));"
        "runpy.run_module('panelgpu', run_name='__main__')"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *FIT.replace("panel.csv", "-").split(), "--json"],
        input=Path(tmp_path, "panel.csv").read_bytes(),
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout)["att"]["estimate"] == pytest.approx(-2, abs=0.1)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_ends_the_run_quietly(table, tmp_path):
    command = [sys.executable, "-m", "panelgpu", *FIT.split()]
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_warning_is_not_repeated_in_the_summary_below_it(run, table):
    table.assign(d=table.d | (table.u == "000")).to_csv("panel.csv", index=False)
    apart = run(FIT)
    assert "always-treated" in apart.out and "always-treated" in apart.err
    command = [sys.executable, "-m", "panelgpu", *FIT.split(), "--no-plots", "--out", "out"]
    together = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
    assert together.count("always-treated") == 1
    assert "- See also the warnings above." in together
    assert Path("out/summary.txt").read_text() == apart.out
