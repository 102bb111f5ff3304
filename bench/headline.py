"""Copy the README's headline figures from the benchmarks' tables: `python -m bench.headline`."""

from pathlib import Path

from .markdown import TABLES, read_table

README = Path(__file__).parents[1] / "README.md"
# Each of the README's rows, and its name in the table of errors and in that of times.
_ROWS = {
    "panelgpu, blend": ("blend", "panelgpu, blend"),
    "panelgpu, factor": ("factor", "panelgpu, factor"),
    "Synthetic DiD (diff-diff)": ("SDID", "diff-diff: synthetic DiD"),
    "Callaway-Sant'Anna (diff-diff)": ("CS", "diff-diff: event study, no covariate"),
    "Interactive fixed effects (pyfector)": ("IFE", "pyfector: rank 3, no standard errors"),
    "Two-way regression (pyfixest)": ("", "pyfixest: two-way regression"),
}


def measured_rows() -> dict[str, list[str]]:
    """The last four cells of each row: the error and three times, blank where not measured."""
    errors = {row[0]: row[1] for row in read_table(TABLES / "accuracy-att.md")} | {"SDID": "1"}
    times = {row[0]: row[1:] for row in read_table(TABLES / "speed-rivals.md")}
    return {
        name: [errors.get(error, ""), *(x.split(" (")[0] for x in times.get(time, [""] * 3))]
        for name, (error, time) in _ROWS.items()
    }


def main() -> None:
    text, figures = README.read_text(encoding="utf-8"), measured_rows()
    for row in read_table(README):
        if row[0] in figures:
            text = text.replace(" | ".join(row), " | ".join(row[:-4] + figures[row[0]]))
    README.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
