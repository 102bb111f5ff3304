"""The plug-in protocol of maketables, by which a result takes a column in its ``ETable``."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelgpu._report.table import TableReport

_Z = special.ndtri(0.975)
_TEX = {c: f"\\{c}" for c in "_%&$#{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
_MARK = "\u2060"  # the word joiner, which does not show


def _as_text(name: str) -> str:
    """Mark the characters that LaTeX would act on, for maketables to write as each format needs.

    It escapes nothing for LaTeX, and does not tell a model which format is wanted. But it
    translates the entries of its table of symbols, to which the marked characters are added.
    """
    symbols = getattr(sys.modules.get("maketables.symbols"), "SYMBOLS", None)
    if symbols is None:
        return name
    symbols |= {c + _MARK: {"tex": tex} for c, tex in _TEX.items()}
    symbols[_MARK] = dict.fromkeys(("tex", "html", "typst", "docx", "plain"), "")
    return "".join(c + _MARK * (c in _TEX) for c in name)


class ETableColumn(TableReport):
    """The base class that lets `Result` stand beside regressions. maketables is not imported."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The ATT, under the treatment's name as a regression has it, and then the slopes."""
        fit, panel, att = self.fit, self._panel, self._average()[0]
        slopes, errors = fit.coefficients, fit.coefficient_errors
        first = "ATT" if panel.layout.treatment is None else panel.layout.treatment
        with np.errstate(divide="ignore", invalid="ignore"):
            table = pd.DataFrame(
                {
                    "b": [att.estimate, *slopes],
                    "se": [att.std_error, *errors],
                    "p": [att.p_value, *2 * special.ndtr(-np.abs(slopes / errors))],
                    "ci95l": [att.lower, *(slopes - _Z * errors)],
                    "ci95u": [att.upper, *(slopes + _Z * errors)],
                },
                pd.Index(map(str, [first, *panel.covariate_names]), name="Coefficient"),
            )
        return table.assign(t=table["b"] / table["se"])

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._panel.layout.outcome)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        panel = self._panel
        layout = panel.layout
        names = layout.outcome, layout.unit, layout.time, layout.treatment, *panel.covariate_names
        return {name: text for name in map(str, names) if (text := _as_text(name)) != name}

    @property
    def __maketables_fixef_string__(self) -> str | None:
        layout = self._panel.layout
        if self.fit.fixed_effects:
            return f"{layout.unit}+{layout.time}"
        # The blend follows the controls' mean in each period, whatever it does with levels.
        return str(layout.time) if self.fit.method == "blend" else None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "method": "Method",
            "rank": "Factors",
            "n_units": "Units",
            "n_treated_units": "Treated units",
            "n_periods": "Periods",
        }

    def __maketables_stat__(self, key: str) -> Any:
        fit, panel = self.fit, self._panel
        cluster = panel.layout.source("cluster")
        return {
            "N": int(np.count_nonzero(panel.observed)),
            "se_type": fit.se if cluster is None else _as_text(f"{fit.se}, clustered: {cluster}"),
            "method": fit.method,
            "rank": fit.rank if fit.method == "factor" else None,
            "n_units": len(panel.rows),
            "n_treated_units": len(panel.treated_rows),
            "n_periods": len(panel.columns),
        }.get(key)
