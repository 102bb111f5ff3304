"""Made-up adoption dates on a real panel's never-treated units, where the true effect is 0."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import panelgpu as pg
from panelgpu._studies.lottery import made_up_adoption

# Unit, time, outcome and treatment columns of the public panels that the docs report.
PUBLIC = {
    "prop99": ("State", "Year", "PacksPerCapita", "treated"),
    "turnout": ("abb", "year", "turnout", "policy_edr"),
    "hh2019": ("bfs", "year", "nat_rate_ord", "indirect"),
    "castle": ("state", "year", "l_homicide", "treated"),
    "germany": ("country", "year", "gdp", "treated"),
    "cps": ("state", "year", "log_wage", None),
    "penn": ("country", "year", "log_gdp", None),
}


@dataclass(frozen=True)
class Outcome:
    """Coverage of 95% intervals, and accuracy."""

    cells: float
    att: float
    paper_cells: float  # the same fit with the paper's intervals
    paper_att: float
    rmse_ratio: float  # over that of rank 0
    mean_rank: float


def read_wide(
    path: Path, unit: str, time: str, outcome: str, treatment: str | None
) -> pd.DataFrame:
    """The never-treated units by the periods."""
    table = pd.read_csv(path, keep_default_na=False, na_values={outcome: ["", "NA", "."]})
    if not pd.api.types.is_numeric_dtype(table[time]):
        table[time] = pd.to_datetime(table[time], format="ISO8601")
    if treatment is not None:
        table = table[table[treatment].astype(float).groupby(table[unit]).transform("max") == 0]
    return table.pivot(index=unit, columns=time, values=outcome)


def never_treated(
    path: Path, unit: str, time: str, outcome: str, treatment: str | None
) -> tuple[np.ndarray, int]:
    """The never-treated units that have every period, and how many others of them had not."""
    wide = read_wide(path, unit, time, outcome, treatment)
    complete = wide.dropna()
    return complete.to_numpy(float), len(wide) - len(complete)


def study(Y: np.ndarray, draws: int, seed: int = 0, fixed_effects: bool = True) -> Outcome:
    rng, rows = np.random.default_rng(seed), []
    for _ in range(draws):
        adoption = made_up_adoption(rng, Y.shape)
        treated = np.arange(Y.shape[1]) >= adoption[:, None]
        ours, paper = (
            pg.staggered(Y, adoption, "auto", fixed_effects=fixed_effects, se=se)
            for se in ("placebo", "homoskedastic")
        )
        plain = pg.staggered(Y, adoption, 0, fixed_effects=True)
        row = []
        for fit in (ours, paper):
            row += [np.mean(fit.p_value()[treated] > 0.05), fit.att().p_value > 0.05]
        rows.append([*row, *(np.nanmean(fit.effect() ** 2) for fit in (ours, plain)), ours.rank])
    *shares, error, plain_error, rank = np.mean(rows, axis=0).tolist()
    return Outcome(*shares, rmse_ratio=(error / plain_error) ** 0.5, mean_rank=rank)
