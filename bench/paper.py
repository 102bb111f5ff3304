"""Redraw the paper's statistical figures from the simulator, and print their numbers.

python -m bench.paper [--draws 500] [--out FOLDER]
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import panelgpu as pg

from .markdown import add_write_option, percent, publish, table

_LAST = {"rows": -1, "cols": -1}  # the cell that the paper studies


def last_cell(draws: int, **ensemble: Any) -> dict[str, np.ndarray]:
    """For each draw of the ensemble: the last cell's error, and three variances for it."""
    rows = []
    for seed in range(draws):
        panel = pg.simulate.paper_panel(**ensemble, seed=seed)
        fits = [
            pg.staggered(panel.Y, panel.adoption, panel.loadings.shape[1], second_order=second)
            for second in (False, True)
        ]
        error = fits[0].counterfactual(**_LAST).item() - panel.loadings[-1] @ panel.factors[-1]
        estimated = (fit.std_error(**_LAST).item() ** 2 for fit in fits)
        rows.append([error, panel.oracle_variance(-1, -1), *estimated])
    return dict(zip(("error", "oracle", "first", "second"), np.array(rows).T, strict=True))


def _errors(draws: int, folder: Path) -> str:
    found = last_cell(5 * draws)
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    *quantiles, levels = figure.subplots(1, 3)
    normal = stats.norm.ppf((np.arange(5 * draws) + 0.5) / (5 * draws))
    for axes, name, title in zip(
        quantiles, ("oracle", "first"), ("Oracle", "Estimated"), strict=True
    ):
        axes.axline((0, 0), slope=1)
        axes.plot(
            normal, np.sort(found["error"] / np.sqrt(found[name])), ".", color="C3", markersize=3
        )
        axes.set(title=f"{title} variance", xlabel="normal quantile", ylabel="rescaled error")

    nominal, shares = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99]), []
    for seed in range(draws):
        panel = pg.simulate.paper_panel(seed=seed)
        fit = pg.staggered(panel.Y, panel.adoption)
        z = (np.abs(fit.counterfactual() - panel.mean) / fit.std_error())[panel.treated]
        shares.append([np.mean(z <= bound) for bound in stats.norm.ppf(0.5 + nominal / 2)])
    levels.axline((0.5, 0.5), slope=1)
    levels.plot(nominal, np.mean(shares, axis=0), "o", color="C3")
    levels.set(title="All treated cells", xlabel="nominal level", ylabel="coverage")
    figure.savefig(folder / "errors.png", dpi=90)
    return table(
        ["nominal level, %", *map(percent, nominal)],
        [["coverage, %", *map(percent, np.mean(shares, axis=0))]],
    )


def _sweep(
    draws: int, path: Path, label: str, cases: dict[str, dict[float, dict[str, Any]]]
) -> str:
    figure, rows = Figure(figsize=(10, 3.6), layout="constrained"), []
    for axes, (title, ensembles) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        results = [last_cell(draws, **ensemble) for ensemble in ensembles.values()]
        mse = np.array([np.mean(r["error"] ** 2) for r in results])
        bound, second = (
            np.array([r[name].mean() for r in results]) for name in ("oracle", "second")
        )
        axes.loglog(list(ensembles), bound, label="Cramer-Rao bound")
        axes.loglog(list(ensembles), second, "--", label="estimated, with the second-order term")
        axes.loglog(
            list(ensembles), mse, "o", color="C3", fillstyle="none", label="mean squared error"
        )
        axes.set(title=title, xlabel=label)
        axes.legend(frameon=False)
        rows.append(
            [title, *(f"{ratio:,.2f}" if ratio < 100 else f"{ratio:,.0f}" for ratio in mse / bound)]
        )
    figure.savefig(path, dpi=90)
    return table([f"error / bound at {label}", *(f"{x:g}" for x in ensembles)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="for each point")
    parser.add_argument("--out", type=Path, default=Path("build/images"))
    add_write_option(parser)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pg.RankWarning)  # the sweeps go past where the theory holds
    publish(args.write, "paper-errors", f"From {args.draws} draws:", _errors(args.draws, args.out))
    levels, ranks = (1e-4, 1e-3, 1e-2, 0.1, 1, 3, 10), (1, 2, 4, 8, 15, 22, 30)
    incoherence = {
        "Case 1: mu varies": {x: {"mu": x} for x in levels},
        "Case 2: mu = nu": {x: {"mu": x, "nu": x} for x in levels},
    }
    print(_sweep(args.draws, args.out / "incoherence.png", "incoherence", incoherence), "\n")
    by_rank = {
        title: {r: {"rank": r, "mu": r**power, "nu": r**power} for r in ranks}
        for title, power in (("Case 1: mu = nu = 1", 0), ("Case 2: mu = nu = r^(1/4)", 0.25))
    }
    print(_sweep(args.draws, args.out / "rank.png", "rank", by_rank))


if __name__ == "__main__":
    main()
