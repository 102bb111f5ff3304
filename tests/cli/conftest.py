from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from panelgpu._cli.main import main

N_UNITS, N_PERIODS = 40, 12


@dataclass
class Run:
    code: int
    out: str
    err: str

    def failed(self, text, code=1):
        """Whether the run ended with one line that holds ``text``, and printed no result."""
        lines = self.err.splitlines()
        return (self.code, self.out, len(lines)) == (code, "", 1) and text in self.err


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in a folder of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PANELGPU_TRACEBACK", raising=False)

    def run(command, *more):
        code = main([*command.split(), *more])
        return Run(code, *capsys.readouterr())

    return run


@pytest.fixture
def planted():
    """An outcome of rank 1 with fixed effects and an effect of -2, and its adoption columns."""
    rng = np.random.default_rng(0)
    adoption = rng.permutation(np.repeat([N_PERIODS, 7, 9], [28, 6, 6]))
    outcome = np.outer(rng.normal(size=N_UNITS), rng.normal(size=N_PERIODS))
    outcome += rng.normal(size=(N_UNITS, 1)) + np.arange(N_PERIODS)
    outcome += 0.05 * rng.normal(size=outcome.shape)
    return outcome - 2.0 * (np.arange(N_PERIODS) >= adoption[:, None]), adoption


@pytest.fixture
def table(planted, tmp_path):
    """The planted panel as a long table, also saved as panel.csv."""
    outcome, adoption = planted
    unit, time = np.indices(outcome.shape).reshape(2, -1)
    frame = pd.DataFrame(
        {
            "u": [f"{i:03}" for i in unit],
            "t": 2000 + time,
            "y": outcome.ravel(),
            "d": (time >= adoption[unit]).astype(int),
            "g": np.where(adoption < N_PERIODS, 2000 + adoption, 0)[unit],
            "w": 1.0 + unit,
        }
    )
    frame.to_csv(tmp_path / "panel.csv", index=False)
    return frame
