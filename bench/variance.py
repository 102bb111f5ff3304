"""Coverage with clusters, subgroups and features in combination, and the sensitivity bounds.

    python -m bench.variance [--draws 200] [--only TABLE ...]

The bounds are compared with those of the package honestdid, if it is installed.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import panelgpu as pg

from .designs import METHODS, fit, holds
from .markdown import add_write_option, percent, percents, publish, table
from .scenarios import autoregression, first_adopt

Trial = Callable[[str, np.random.Generator], pg.Average]  # whose true effects are 0


def shocks(rng: np.random.Generator, codes: np.ndarray, n_periods: int, rho: float) -> np.ndarray:
    """An AR(1) series for each code, whose variance tends to 1."""
    return np.sqrt(1 - rho**2) * autoregression(rng, (codes.max() + 1, n_periods), rho)[codes]


def few_treated(count: int, method: str, rng: np.random.Generator) -> pg.Average:
    cluster = np.arange(10 * (15 + count)) // 10
    Y = 0.7 * shocks(rng, cluster, 16, 0.7) + rng.normal(size=(len(cluster), 16))
    return fit(Y, np.where(cluster < count, 10, 16), method, cluster=cluster).att()


def subgroup_shocks(method: str, rng: np.random.Generator) -> pg.Average:
    cluster, group = np.arange(240) // 12, np.arange(240) % 2
    Y = shocks(rng, 2 * cluster + group, 20, 0.7) + rng.normal(size=(240, 20))
    return fit(Y, np.where(cluster < 6, 14, 20), method, cluster=cluster).att(group, versus=0)


def rollout(method: str, rng: np.random.Generator) -> pg.Average:
    cluster = np.arange(300) // 10
    adoption = np.where(cluster < 20, np.resize([8, 12, 16, 20, 23], 300), 24)
    Y = shocks(rng, cluster, 24, 0.9) + rng.normal(size=(300, 24))
    return fit(Y, adoption, method, cluster=cluster).att(events=(0, 2))


def within_clusters(method: str, rng: np.random.Generator) -> pg.Average:
    cluster = np.arange(400) // 20
    Y = shocks(rng, cluster, 16, 0.7) + rng.normal(size=(400, 16))
    return fit(Y, np.where(np.arange(400) % 3, 16, 10), method, cluster=cluster).att()


def covariate_by_cluster(method: str, rng: np.random.Generator) -> pg.Average:
    cluster = np.arange(600) // 30
    adoption = np.where(cluster < 6, 11, 16)
    X = shocks(rng, cluster, 16, 0.0) + 8 * (np.arange(16) >= adoption[:, None])
    Y = X + 0.3 * shocks(rng, cluster, 16, 0.0) + rng.normal(size=(600, 16))
    return fit(Y, adoption, method, covariates=[X], cluster=cluster).att()


def sized(power: float, between: bool, method: str, rng: np.random.Generator) -> pg.Average:
    """Shocks in proportion to size, and noise to this ``power`` of it."""
    cluster, size = np.arange(450) // 15, rng.lognormal(0, 0.8, (450, 1))
    size = size[cluster] * rng.lognormal(0, 0.3, (450, 1)) if between else size
    Y = 0.7 * size * shocks(rng, cluster, 16, 0.7) + size**power * rng.normal(size=(450, 16))
    return fit(Y, np.where(cluster < 10, 10, 16), method, cluster=cluster).att(weights=size[:, 0])


CLUSTERED: dict[str, Trial] = {
    "One treated cluster": partial(few_treated, 1),
    "Two treated clusters": partial(few_treated, 2),
    "A contrast of subgroups with shocks of their own": subgroup_shocks,
    "Five adoption dates within each cluster": rollout,
    "A lottery within each cluster": within_clusters,
    "A covariate that is set by cluster": covariate_by_cluster,
    "Weighted; shocks and noise grow with size": partial(sized, 1.0, False),
    "Weighted; shocks alone grow with size": partial(sized, 0.0, False),
    "Weighted; whole clusters differ in size": partial(sized, 1.0, True),
}
# The factors absorb the largest clusters' shocks before adoption, which hides how large they are.
SHORTFALLS: dict[str, Trial] = {
    "The same, and shocks alone grow with it": partial(sized, 0.0, True),
}


def study(trial: Trial, method: str, draws: int) -> tuple[float, float]:
    """The coverage, and the root mean square of the standard errors over that of the estimates."""
    with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
        found = [trial(method, np.random.default_rng(seed)) for seed in range(draws)]
    errors, estimates = (
        np.square([getattr(x, n) for x in found]) for n in ("std_error", "estimate")
    )
    return float(np.mean([holds(x) for x in found])), float(np.sqrt(errors.sum() / estimates.sum()))


def rare_subgroup(seed: int, n_units: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Outcomes, adoption by lottery, and the 1% of units that have a season of their own."""
    rng = np.random.default_rng(seed)
    rare = rng.random(n_units) < 0.01
    Y = rng.normal(size=(n_units, 24)) + 3 * rare[:, None] * np.sin(np.arange(24) / 2.5)
    return Y, np.where(rng.random(n_units) < 0.2, 16, 24), rare


_GROUP = np.arange(240) % 3
_QUESTIONS = {
    "the ATT": {},
    "events": {"by": "event"},
    "cohorts' totals": {"by": "cohort", "total": True},
    "a window": {"events": (1, 3)},
    "running sums": {"by": "event", "cumulative": True},
    "subgroups": {"by": _GROUP},
    "contrasts": {"by": _GROUP, "versus": 0},
    "balanced events": {"by": "event", "events": (0, 3), "balanced": True},
}


def _combined(features: list[str], question: str, rng: np.random.Generator) -> float:
    cluster, options = np.arange(240) // 8, {"missing": "fill"}
    dates = rng.permutation(np.r_[[10, 12, 14] * 4, [18] * 18])
    adoption = dates[cluster] if "clusters" in features else rng.permutation(dates[cluster])
    size = rng.lognormal(0, 0.5, 240)
    Y = np.sqrt(size)[:, None] * shocks(rng, np.arange(240), 18, 0.5) + rng.normal(size=(240, 1))
    Y += rng.normal(size=(240, 1)) * rng.normal(size=18)
    if "clusters" in features:
        Y, options["cluster"] = Y + 0.5 * shocks(rng, cluster, 18, 0.7), cluster
    if "a covariate" in features:
        options["covariates"] = [
            X := rng.normal(size=Y.shape) + (np.arange(18) >= adoption[:, None])
        ]
        Y += X
    if "holes" in features:
        Y[rng.random(Y.shape) < 0.08] = np.nan
    fitted = fit(Y, adoption, features[0], **options)
    return holds(
        fitted.att(weights=size if "weights" in features else None, **_QUESTIONS[question])
    )


def combinations(count: int, draws: int) -> dict[str, float]:
    """The coverage of so many random combinations of method, features and question."""
    rng, found = np.random.default_rng(0), {}
    while len(found) < count:
        features = [
            x for x in ("clusters", "weights", "holes", "a covariate") if rng.random() < 0.5
        ]
        features, question = [str(rng.choice(METHODS)), *features], str(rng.choice([*_QUESTIONS]))
        with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
            covered = [_combined(features, question, rng) for _ in range(draws)]
        found[f"{', '.join(features)}: {question}"] = float(np.mean(covered))
    return found


def drifting(seed: int, drift: float, method: str = "factor", effect: float = 0.0) -> pg.Result:
    """60 of 200 units adopt in period 14 of 20, and drift by so much a period throughout."""
    rng, adoption = np.random.default_rng(seed), first_adopt(200, 20, 60, 14)
    unit, time = np.indices((200, 20)).reshape(2, -1)
    on = time >= adoption[unit]
    y = shocks(rng, np.arange(200), 20, 0.5).ravel() + drift * time * (unit < 60) + effect * on
    data = pd.DataFrame({"unit": unit, "time": time, "on": on, "y": y})
    with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
        return pg.estimate(data, "y", "unit", "time", treatment="on", method=method)


def bounds_cover(drift: float, method: str, draws: int) -> np.ndarray:
    """At m = 0 and 1, for the ATT; and at m = 1 for the first event."""

    def covered(result: pg.Result) -> np.ndarray:
        found = pd.concat([result.sensitivity([0, 1]), result.sensitivity(1, events=(0, 0))])
        return ((found["lower"] <= 0) & (found["upper"] >= 0)).to_numpy()

    return np.mean([covered(drifting(seed, drift, method)) for seed in range(draws)], axis=0)


def against_honestdid() -> str:
    """Both methods' bounds on the first event, from the same estimates and covariance."""
    try:
        import honestdid
    except ImportError:
        return "honestdid is not installed."
    bounds = drifting(0, 0.02, effect=1.0)._bounds((0, 0), None, 0.05)
    # It counts from the last untreated period: the last fitted one, and each held-out one before
    # that last, less the last. The effect is counted from there already.
    count = len(bounds.estimates) - 1
    rows = np.eye(count + 1, k=-1)
    rows[:count, count - 1], rows[count] = -1.0, np.eye(count + 1)[count]
    estimates, covariance = rows @ bounds.estimates, rows @ bounds.covariance @ rows.T
    grid = {"Mbarvec": [0.5, 1.0, 2.0], "gridPoints": 300, "grid_lb": -0.5, "grid_ub": 2.49}
    try:
        theirs = honestdid.createSensitivityResults_relativeMagnitudes(
            estimates, covariance, count, 1, **grid
        )
    except TypeError:
        return f"honestdid does not run on NumPy {np.__version__}; it does on 2.2."
    lines = [
        [f"{m:g}", *(f"[{x[0]:.2f}, {x[1]:.2f}]" for x in (bounds.interval(m, 0.05), ends))]
        for m, *ends in np.asarray(pd.DataFrame(theirs)[["Mbar", "lb", "ub"]], float)
    ]
    return table(["m", "panelgpu", "honestdid"], lines)


def _clusters(draws: int) -> list[str]:
    rows = []
    for name, trial in (CLUSTERED | SHORTFALLS).items():
        covered, ratios = zip(*(study(trial, method, draws) for method in METHODS), strict=True)
        rows.append([name, percents(covered), ", ".join(f"{x:.2f}" for x in ratios)])
    header = ["Design", "Covers", "Standard error over spread"]
    return [f"Harder designs with `cluster=` ({draws} draws):", table(header, rows)]


def _combinations(draws: int) -> list[str]:
    found = sorted(combinations(min(24, draws), draws // 2).items(), key=lambda pair: pair[1])
    found = [*found[:3], (f"Mean of all {len(found)}", np.mean([x for _, x in found]))]
    caption = f"The worst of random combinations of features ({draws // 2} draws each):"
    return [caption, table(["Combination", "Covers"], [[x, percent(y)] for x, y in found])]


def _sensitivity(draws: int) -> list[str]:
    rows = []
    for drift in (0.0, 0.05, 0.3):
        shares = np.transpose([bounds_cover(drift, method, draws // 2) for method in METHODS])
        rows.append([f"{drift:g}", *map(percents, shares)])
    return [
        f"Coverage if the treated drift by so many noise deviations a period ({draws // 2} draws):",
        table(["Drift", "m = 0", "m = 1", "m = 1, event 0"], rows),
        "One panel's first event, beside honestdid on the same estimates and covariance:",
        against_honestdid(),
    ]


_TABLES = {"clusters": _clusters, "combinations": _combinations, "sensitivity": _sensitivity}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=200, help="half as many but for the clusters")
    parser.add_argument("--only", nargs="+", choices=_TABLES, default=list(_TABLES))
    add_write_option(parser)
    args = parser.parse_args()
    for name in args.only:
        publish(args.write, f"variance-{name}", *_TABLES[name](max(args.draws, 2)))


if __name__ == "__main__":
    main()
