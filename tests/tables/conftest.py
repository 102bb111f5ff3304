import numpy as np
import pandas as pd
import pytest

from panelgpu._tables.panel import Layout, read_panel
from tests.support.public import public_file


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
    return lambda name: pd.read_csv(public_file(name))
