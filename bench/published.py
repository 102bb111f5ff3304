"""Estimates on public panels, beside the published ones.

python -m bench.published --data FOLDER
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import panelgpu as pg

from .markdown import add_write_option, publish, table

# The outcome, the unit, the time and the treatment.
_COLUMNS = {
    "prop99": ("PacksPerCapita", "State", "Year", "treated"),
    "turnout": ("turnout", "abb", "year", "policy_edr"),
    "hh2019": ("nat_rate_ord", "bfs", "year", "indirect"),
    "simgsynth": ("Y", "id", "time", "D"),
}
_CASES: list[tuple[str, dict[str, Any], str]] = [
    ("prop99", {"rank": 0}, "-27.349, difference-in-differences"),
    ("turnout", {"rank": 2}, "5.13 (2.27)"),
    ("turnout", {"rank": 2, "covariates": ["policy_mail_in", "policy_motor"]}, "4.90"),
    ("hh2019", {}, "1.506 (0.197)"),
    ("simgsynth", {"covariates": ["X1", "X2"]}, "5.46, the truth"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public panels")
    add_write_option(parser)
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", pg.PanelWarning)
    for name, options, published in _CASES:
        *columns, treatment = _COLUMNS[name]
        result = pg.estimate(args.data / f"{name}.csv", *columns, treatment=treatment, **options)
        att = result.att().iloc[0]
        panel = name + ", with covariates" * ("covariates" in options)
        rank = f"{result.rank}" + ", chosen" * ("rank" not in options)
        rows.append([panel, rank, f"{att.estimate:.3f} ({att.std_error:.3f})", published])
    header = ["panel", "rank", "ATT (standard error)", "published"]
    publish(args.write, "published", table(header, rows))


if __name__ == "__main__":
    main()
