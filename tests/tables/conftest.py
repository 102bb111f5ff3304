import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from panelgpu._tables.panel import Layout, read_panel


@pytest.fixture(scope="session")
def long_table():
    """Build a table whose outcome is 100 * unit + column, so that every cell names its place."""

    def build(adoption=(2, 3, 9, 9, 9), times=(2001, 2002, 2003, 2004, 2005)):
        row, column = np.divmod(np.arange(len(adoption) * len(times)), len(times))
        return pd.DataFrame(
            {
                "u": [f"u{i}" for i in row],
                "t": pd.Series(times).take(column).reset_index(drop=True),
                "y": 100.0 * row + column,
                "d": (column >= np.array(adoption)[row]).astype(int),
            }
        )

    return build


@pytest.fixture(scope="session")
def read():
    def read(data, outcome="y", unit="u", time="t", **options):
        if "adoption" not in options:
            options.setdefault("treatment", "d")
        return read_panel(data, Layout(outcome, unit, time, **options))

    return read


@pytest.fixture(scope="session")
def public_table():
    default = Path(__file__).parents[3] / "shared" / "data"
    folder = Path(os.environ.get("PANELGPU_DATA", default))

    def load(name):
        if not (folder / f"{name}.csv").exists():
            pytest.skip(f"{name}.csv is absent; set PANELGPU_DATA to the folder of public panels")
        return pd.read_csv(folder / f"{name}.csv")

    return load
