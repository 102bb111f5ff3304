import numpy as np
import pandas as pd
import pytest

import panelgpu as pg


@pytest.fixture(scope="session")
def simulate():
    """Fixed effects plus one factor plus noise, from the year 2000 on, with an effect of 2."""

    def simulate(adoption=(6,) * 4 + (9,) * 4 + (99,) * 16, n_periods=12, noise=0.1, seed=0):
        rng = np.random.default_rng(seed)
        n_units = len(adoption)
        mean = rng.normal(size=(n_units, 1)) + rng.normal(size=n_periods)
        mean += np.outer(rng.normal(size=n_units), rng.normal(size=n_periods))
        row, column = np.divmod(np.arange(mean.size), n_periods)
        first = np.array(adoption)[row]
        return pd.DataFrame(
            {
                "u": [f"u{i:02}" for i in row],
                "t": 2000 + column,
                "y": mean.ravel() + 2.0 * (column >= first) + noise * rng.normal(size=mean.size),
                "d": (column >= first).astype(int),
                "g": np.where(first < 99, 2000 + first, np.nan),
                "w": rng.uniform(1, 5, mean.size),
                "mean": mean.ravel(),
            }
        )

    return simulate


@pytest.fixture(scope="session")
def fit():
    def fit(table, outcome="y", unit="u", time="t", **options):
        if "adoption" not in options:
            options.setdefault("treatment", "d")
        return pg.estimate(table, outcome, unit, time, **{"rank": 1, **options})

    return fit
