import numpy as np
import pytest

from bench.power import long_table, simulate


@pytest.fixture
def sales():
    """32 units in 8 regions over 48 periods, all untreated."""
    return long_table(simulate(np.random.default_rng(0), 32, 48, persistence=0.3))
