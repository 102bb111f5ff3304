"""The pre-trend check as tables."""

from dataclasses import dataclass

import pandas as pd

from panelgpu._report.text import averages_table, p_text
from panelgpu._tables.labels import count


@dataclass(frozen=True)
class PretrendTable:
    """A check that the model finds no effect before adoption.

    Attributes
    ----------
    effects : DataFrame
        Placebo effects by event time, with the columns of ``Result.att("event")``.
    statistic, p_value : float
        The joint test that they are all zero. By default ``p_value`` tests ``average`` as well.
    periods, n_units : int
        How many periods were held out, and of how many treated units.
    average : DataFrame
        One row: the mean effect in the last ``window`` untreated periods, all of them held out.
    window : int
        ``periods`` if that was given; by default a quarter of the typical pre-period.
    """

    effects: pd.DataFrame
    statistic: float
    p_value: float
    periods: int
    n_units: int
    average: pd.DataFrame
    window: int

    def __repr__(self) -> str:
        mean = self.average.assign(event=f"Mean of last {self.window:,}")
        title = f"Held-out effects before adoption, in {count(self.n_units, 'treated unit')}"
        test = f"Test of no effect: p-value {p_text(self.p_value)}, statistic {self.statistic:.3g}"
        return "\n".join(
            [title, *averages_table(pd.concat([self.effects, mean]), "Interval"), test]
        )
