"""The public panels are not part of the project. Tests that need them skip without them."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("PANELGPU_DATA", Path(__file__).parents[3] / "shared" / "data"))


def public_file(name):
    path = FOLDER / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is not here; set PANELGPU_DATA to the folder of public panels")
    return path
