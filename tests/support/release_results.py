"""The numbers of seeded panels, and how far they are from those that a release gave.

To list the results that differ from the releases', and by how much:

    python -m tests.support.release_results

To record a release in `tests/release/`, which nothing else may write:

    mkdir -p build/old && git archive COMMIT panelgpu | tar -x -C build/old
    PYTHONPATH=build/old:. python -P -m tests.support.release_results COMMIT
"""

import json
import re
import shutil
import sys
import warnings
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import panelgpu as pg
from tests.support import release
from tests.support.release import FIRST, FOLDER, GROUPINGS, RELEASES

EXACT = 1e-8
# The first release stopped its iterations elsewhere, within this many standard errors.
ITERATIVE = 0.005
_WEIGHT = 0.1  # stands for the standard error of a control's or a period's weight
_INFERENCE = ["std_error", "lower", "upper", "p_value", "significant"]

_PANEL = pg.simulate.staggered_panel(
    90, 24, cohorts=4, rank=2, noise=0.3, effect=1.0, noise_spread=0.3, autocorrelation=0.4
)
_RNG = np.random.default_rng(2)
Y, ADOPTION = _PANEL.Y, _PANEL.adoption
X, WEIGHTS = _RNG.standard_normal((*Y.shape, 2)), _RNG.lognormal(size=len(Y))
HOLED = np.where(_RNG.random(Y.shape) < 0.1, np.nan, Y)
DRIFTING = Y + np.outer(np.log(WEIGHTS), np.arange(24) >= ADOPTION.min())
CELL_WEIGHTS, CLUSTERS = WEIGHTS[:, None] * X[..., 0] ** 2, np.arange(90) // 3


def part(estimate, std_error, width=()):
    """Estimates, the standard errors in which their shifts are measured, and intervals' widths."""
    estimate = np.ravel(estimate).astype(float)
    columns = estimate, np.broadcast_to(np.ravel(std_error), estimate.shape), np.ravel(width)
    return [[float(f"{x:.12g}") for x in column] for column in columns]


def choice(*values):
    """Whole numbers, such as a rank. A change of 1 counts as one standard error."""
    return part(values, 1.0)


def _average(x, step=1):
    x = x if isinstance(x, dict | pd.DataFrame) else vars(x)
    columns = x["estimate"], x["std_error"], np.subtract(x["upper"], x["lower"])
    return part(*(np.ravel(column)[::step] for column in columns))


def _of_fit(fit, weights, commit):
    cells, check = np.s_[-1, -4:], fit.pretrend(weights=weights)
    errors, (low, high) = fit.std_error()[cells], fit.conf_int()
    found = {f"average by {by}": _average(fit.att(by, weights)) for by in GROUPINGS[:-1]}
    found |= {
        "average by unit": _average(fit.att("unit", weights), 16),
        "average as a total": _average(fit.att(weights=weights, total=True)),
        "cells": part(fit.counterfactual()[cells], errors, (high - low)[cells]),
        "in sample": part(fit.fitted()[::30, 0], errors.mean()),
        "held out": _average(check.effects),
        "slopes": part(fit.coefficients, fit.coefficient_errors),
        "rank and trend": choice(fit.rank, fit.weight_trend),
    }
    if commit == FIRST:
        return found
    return found | {
        "held out, mean": _average(check.average),
        "held out, test": part(stats.norm.isf(check.p_value / 2), 1.0),
        "control weights": part(fit.control_weights(weights=weights)[:27:9], _WEIGHT),
        "period weights": part(fit.period_weights(weights=weights)[:9:4], _WEIGHT),
    }


def _on_arrays(values, *rank, trend=False, weights=None, adoption=ADOPTION, **options):
    fit = pg.staggered(values, adoption, *rank, **options)
    return (fit.with_weight_trend(WEIGHTS), WEIGHTS) if trend else (fit, weights)


def _on_table(outcome, **options):
    unit, time = np.indices(Y.shape).reshape(2, -1)
    table = pd.DataFrame({"u": unit, "t": time, "d": _PANEL.treated.ravel(), "w": WEIGHTS[unit]})
    given = table.assign(y=outcome.ravel()).dropna()
    fit = pg.estimate(given, "y", "u", "t", treatment="d", **options).fit
    return fit, WEIGHTS if "weights" in options else None


def _fits(commit):
    """Each gives a fit, and the weights of its averages. "paper" marks the paper's estimator."""
    paper, fixed = pg.simulate.paper_panel(60, mu=1.2, nu=0.8), {"fixed_effects": True}
    arrays = partial(partial, _on_arrays)
    fits = {
        "paper, defaults": arrays(paper.Y, adoption=paper.adoption),
        "paper, randomized": arrays(Y, 2, svd="randomized"),
        "four blocks": lambda: (pg.four_block(Y, 27, 9, 2, se="placebo", **fixed), None),
        "rank 0": arrays(Y, 0, adoption=_PANEL.treated, weights=WEIGHTS, **fixed),
        "automatic rank": arrays(Y, "auto", se="heteroskedastic"),
        "cell weights": arrays(Y, 2, weights=CELL_WEIGHTS, **fixed),
        "trend": arrays(DRIFTING, 2, trend=True),
        "holes": arrays(HOLED, 2, missing="fill", **fixed),
        "covariates": arrays(Y + X @ [1, -2], 2, covariates=X),
        "table": partial(_on_table, Y),
        "table, anticipated": partial(_on_table, Y, anticipation=2),
        "table, weighted": partial(_on_table, DRIFTING, weights="w"),
        "table, holes": partial(_on_table, HOLED),
    }
    if commit == FIRST:
        return fits
    fits |= {
        "paper, second order": arrays(Y, 2, second_order=True, svd="exact"),
        "paper, heteroskedastic": arrays(Y, 2, se="heteroskedastic", svd="gram"),
        "paper, placebo": arrays(Y, 2, se="placebo"),
    }
    for method in ("factor", "blend"):
        placebo = partial(arrays, method=method, se="placebo", **fixed)
        cases = {
            "rank 2": placebo(Y, 2),
            "automatic rank": placebo(Y, "auto"),
            "no fixed effects": placebo(Y, "auto", fixed_effects=False),
            "randomized": placebo(Y, 2, svd="randomized", seed=1),
            "streamed": placebo(Y, 2, memory_limit="200kB"),
            "unit weights": placebo(Y, 2, weights=WEIGHTS),
            "cell weights": placebo(Y, 2, weights=CELL_WEIGHTS),
            "trend": placebo(DRIFTING, 2, trend=True),
            "traits": placebo(Y, 2, unit_covariates=X[:, 0]),
            "cluster": placebo(Y, 2, cluster=CLUSTERS),
            "holes": placebo(HOLED, 2, missing="fill"),
            "covariates": placebo(Y + X @ [1, -2], 2, covariates=X),
            "table, zeros": partial(_on_table, HOLED, method=method, absent="zero"),
        }
        fits |= {f"{method}, {name}": fit for name, fit in cases.items()}
    return fits


def _questions(method):
    """The keywords of `att`, and the other questions that a fit answers."""
    fit = pg.staggered(Y + 10, ADOPTION, 2, method=method, fixed_effects=True, se="placebo")
    side, found = np.arange(90) % 2, fit.significant()
    averages = {
        "by label and period": fit.att([side, "period"], periods=(20, 21)),
        "in a window": fit.att(events=(1, 3), alpha=0.2),
        "cumulative": fit.att("event", events=(0, 3), cumulative=True),
        "relative": fit.att("cohort", relative=True),
        "versus": fit.att(side, versus=0),
        "simultaneous": fit.att("event", events=(0, 3), simultaneous=True),
    }
    averages |= {f"compared, {name}": x.att for name, x in fit.compare().items()}
    shares = np.array([found.n_positive.sum(), found.n_negative.sum()]) / found.n_cells.sum()
    return {f"average {name}": _average(x) for name, x in averages.items()} | {
        "significant shares": part(shares, 0.1),
        "depends on assumptions": choice(fit.assumptions().depends_on_assumptions),
    }


def _close_calls():
    """Heavy units are quiet and few are treated, so the trend by weight is only just needed."""
    added = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        weights, adoption = rng.lognormal(size=300), np.repeat([10, 7, 5], [290, 5, 5])
        values = rng.standard_normal((300, 10)) / weights[:, None] ** 0.5
        values += 0.4 * np.outer(np.log(weights), np.linspace(0, 1, 10))
        fit = pg.staggered(values, adoption, 0, fixed_effects=True)
        added.append(fit.with_weight_trend(weights, if_needed=True).weight_trend)
    return {"trend added": choice(*added)}


def _of_command(command):
    facts = release.command_json(command)
    if command.startswith("fit"):
        slopes = ([x[name] for x in facts["coefficients"]] for name in ("estimate", "std_error"))
        found = {"average": _average(facts["att"]), "slopes": part(*slopes)}
        if "averages" in facts:
            found["average asked for"] = _average(pd.DataFrame(facts["averages"]))
        return found
    rows = pd.DataFrame(facts["rows"])
    if command.startswith("power"):
        return {"average": part(rows["baseline"], rows["std_error"], rows["mde"])}
    return {"average": part(rows["bias"], rows["rmse"], rows["width"])}


def read_table(path):
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)


def of_folder(folder):
    """The numbers in the tables and arrays of an ``--out`` folder."""
    found = {}
    for path in sorted(Path(folder).iterdir()):
        if path.suffix == ".npy" and path.stem != "std_error":
            found[path.name] = part(np.load(path), np.load(path.with_stem("std_error")))
        elif path.suffix in (".csv", ".parquet"):
            table = read_table(path)
            errors = table.get("std_error", pd.Series(1.0, table.index)).fillna(1.0)
            width = table["upper"] - table["lower"] if "upper" in table else ()
            for name in table.select_dtypes("float").columns.difference(_INFERENCE):
                found[f"{path.name} {name}"] = part(table[name], errors, width)
    return found


def _of_new_folder(command):
    with release.among_inputs():
        release.run(f"{command} --out out")
        return of_folder("out")


@cache
def cases(commit):
    """For each case of a release, a function that gives its parts as they are today."""

    def quietly(function, *args):
        with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
            return function(*args)

    found = {
        name: partial(quietly, lambda make: _of_fit(*make(), commit), make)
        for name, make in _fits(commit).items()
    }
    found["close calls"] = partial(quietly, _close_calls)
    if commit != FIRST:
        found |= {f"{x}, questions": partial(quietly, _questions, x) for x in ("factor", "blend")}
    return found | {x: partial(_of_command, x) for x in release.COMMANDS[commit]}


@cache
def recorded(commit, name):
    return json.loads((FOLDER / commit / f"{name}.json").read_text())


class Gap(NamedTuple):
    """How far a part has moved."""

    shift: float  # of an estimate at most, in the release's standard errors
    ratio: float  # of a standard error or a width to the release's, the furthest from 1

    def is_within(self, shift=0.0, factor=1.0):
        return self.shift <= shift + EXACT and abs(np.log(self.ratio)) <= np.log(factor) + EXACT


def gaps(commit, case, released, current):
    """The gap of each part, named "case: part". Of the first release only estimates are held."""
    found = {}
    for name, old in released.items():
        if not old[0]:
            continue
        before, after = np.array(old[0]), np.array(current[name][0])
        errors, spreads = np.array(old[1]), [np.concatenate(x[1:]) for x in (old, current[name])]
        for pair in ((before, after), spreads):
            np.testing.assert_array_equal(*map(np.isfinite, pair), f"{case}: {name}")
        shift = np.nanmax(np.abs(after - before) / np.where(errors > 0, errors, 1.0))
        ratios = spreads[1] / np.where(spreads[0] > 0, spreads[0], np.nan)
        ratio = ratios[np.nanargmax(np.abs(np.log(ratios)))]
        if commit == FIRST:  # its standard errors have been corrected
            iterates = re.search("randomized|holes|covariate|--na|--missing", case)
            shift, ratio = 0.0 if iterates and shift < ITERATIVE else shift, 1.0
        found[f"{case}: {name}"] = Gap(float(shift), float(ratio))
    return found


def case_gaps(commit, case):
    return gaps(commit, case, recorded(commit, "results")[case], cases(commit)[case]())


def folder_gaps(commit, name, current):
    case = f"{release.WRITTEN[commit][name]} --out"
    return gaps(commit, case, of_folder(FOLDER / commit / name), current)


def print_differences():
    print(f"{'release':<9}{'shift/SE':>9}{'SE ratio':>10}  case: part")
    for commit in RELEASES:
        found = [case_gaps(commit, case) for case in cases(commit)]
        for name, command in release.WRITTEN[commit].items():
            found.append(folder_gaps(commit, name, _of_new_folder(command)))
        every = {name: gap for each in found for name, gap in each.items()}
        moved = {name: gap for name, gap in every.items() if not gap.is_within()}
        for name, gap in moved.items():
            print(f"{commit:<9}{gap.shift:>9.2g}{gap.ratio:>10.4f}  {name}")
        print(f"{commit}: {len(moved)} of {len(every)} parts differ.")


def record(commit):
    folder = FOLDER / commit
    shutil.rmtree(folder, ignore_errors=True)
    with release.among_inputs():
        for name, command in release.WRITTEN[commit].items():
            release.run(f"{command} --out {name}")
            shutil.copytree(name, folder / name)
    flags = {"flags": release.flags(commit)}
    records = {
        "surface": release.surface(commit) | release.outputs(commit) | flags,
        "commands": {x: release.command_facts(x) for x in release.COMMANDS[commit]},
        "results": {name: compute() for name, compute in cases(commit).items()},
    }
    for name, content in records.items():
        lines = re.sub(r"\n {3,}(?=[-\d\[N])|\n +(?=\])", " ", json.dumps(content, indent=1))
        (folder / f"{name}.json").write_text(lines + "\n")


if __name__ == "__main__":
    record(sys.argv[1]) if sys.argv[1:] else print_differences()
