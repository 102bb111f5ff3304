"""Start-up: the public names load late, so that Ctrl-C is caught early."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import panelgpu

INTERRUPT = """
import runpy, signal, sys

class Interrupter:
    def find_spec(self, name, path, target=None):
        if name == {module!r}:
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
runpy.run_module("panelgpu", run_name="__main__")
"""


@pytest.mark.parametrize("module", ["numpy", "pandas"])
def test_ctrl_c_while_a_library_loads_is_one_line(module):
    command = [sys.executable, "-c", INTERRUPT.format(module=module), "fit", "x", "--adoption=g"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "panelgpu: interrupted\n")


def test_type_checkers_see_the_public_names():
    tree = ast.parse(Path(panelgpu.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level]
    homes = {name.asname: node.module or name.name for node in imports for name in node.names}
    assert homes == panelgpu._HOMES


def test_every_public_name_loads():
    for name in panelgpu.__all__:
        assert getattr(panelgpu, name).__name__.endswith(name)
    assert set(panelgpu.__all__) <= set(dir(panelgpu))
    with pytest.raises(AttributeError, match="estimat"):
        _ = panelgpu.estimat
