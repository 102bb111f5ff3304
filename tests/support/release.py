"""What a program can see of panelgpu: names, arguments, flags, columns, keys and estimates.

`tests/release/` holds these as commit 6b2726d gave them. To record them again, run this file as a
script with that commit first on ``PYTHONPATH``. Nothing else may write that folder.
"""

import dataclasses
import inspect
import io
import json
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import panelgpu as pg

FOLDER = Path(__file__).parents[1] / "release"
GROUPINGS = (None, "period", "event", "cohort", "unit")

TABLE = "fit panel.csv --outcome y --unit u --time t"
ARRAY = "fit y.npy --adoption adoption.npy"
WRITTEN = {
    "table": f"{TABLE} --treatment d --covariates x",
    "array": f"{ARRAY} --rank 1 --dense",
}
COMMANDS = [
    f"{TABLE} --treatment d",
    f"{TABLE} --adoption g --never 0 --anticipation 1 --rank 1 --no-fixed-effects --alpha 0.1",
    f"{TABLE} --treatment d --weights w --weight-trend --se heteroskedastic --svd gram --seed 3",
    f"{TABLE} --treatment d --weights w --no-weight-trend --covariate x --fixed-effects --rank 1",
    f"{TABLE} --treatment lapses --reversals absorb --device cpu --no-progress",
    "fit odd.txt --outcome y --unit u --time t --treatment d --encoding utf-16 --separator ';' "
    "--decimal comma --na gap --time-format %d/%m/%Y --rank 1",
    "fit wide.xlsx --wide --sheet panel --unit u --adoption g --never 0",
    f"{ARRAY} --se homoskedastic --memory-limit 1GB --missing fill --weights w.npy",
    "fit y.npy --treatment d.npy --covariates x.npy --rank 1 --scheduler synchronous",
]


def small_panel():
    """Outcomes, adoption, a covariate and weights."""
    panel = pg.simulate.staggered_panel(
        24, 12, cohorts=3, rank=1, never=0.7, first=0.6, noise=0.2, effect=1, fixed_effects=True
    )
    rng = np.random.default_rng(1)
    X = rng.standard_normal(panel.Y.shape)
    return panel.Y + 0.2 * X, panel.adoption, X, rng.lognormal(size=24)


def small_table():
    Y, adoption, X, weights = small_panel()
    unit, time = np.indices(Y.shape).reshape(2, -1)
    table = pd.DataFrame({"u": [f"u{i:02}" for i in unit], "t": 2000 + time, "y": Y.ravel()})
    table["x"], table["w"], table["d"] = X.ravel(), weights[unit], 1 * (time >= adoption[unit])
    table["g"] = np.where(adoption < Y.shape[1], 2000 + adoption, 0)[unit]
    table["lapses"] = table["d"] * (time != 10)
    return table


def write_inputs():
    """The files that the commands read, in the current folder."""
    (Y, adoption, X, weights), table = small_panel(), small_table()
    table.to_csv("panel.csv", index=False)
    odd = table.assign(t=[f"01/02/{t}" for t in table["t"]], y=table["y"].mask(table.index == 5))
    odd.to_csv("odd.txt", index=False, sep=";", decimal=",", na_rep="gap", encoding="utf-16")
    wide = table.pivot(index=["u", "g"], columns="t", values="y").reset_index()
    wide.to_excel("wide.xlsx", sheet_name="panel", index=False)
    treated = np.arange(Y.shape[1]) >= adoption[:, None]
    for name, array in {"y": Y, "adoption": adoption, "x": X, "w": weights, "d": treated}.items():
        np.save(name, array)


def run(command):
    """What ``python -m panelgpu`` prints, and its messages. It must succeed."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    argv = ["panelgpu", *shlex.split(command)]
    with mock.patch.object(sys, "argv", argv), redirect_stdout(out), redirect_stderr(err):
        try:
            runpy.run_module("panelgpu", run_name="__main__")
        except SystemExit as stop:
            code = stop.code
    assert not code, err.getvalue()
    return out.getvalue(), err.getvalue()


def flags():
    """Each command's flags, with their choices."""
    pattern = r"(--[a-z-]+)(?: \{(.*?)\})?"
    found = {}
    for command in ("", "fit", "check"):
        listed = [x for x in run(f"{command} --help")[0].splitlines() if x.startswith("  -")]
        for flag, choices in re.findall(pattern, "\n".join(listed)):
            found.setdefault(f"{command} {flag}".strip(), []).extend(re.findall(r"\w+", choices))
    return found


def public_objects():
    """All that is exported, and one of each kind of thing that is handed back."""
    objects = {name: getattr(pg, name) for name in pg.__all__}
    objects |= {f"simulate.{name}": getattr(pg.simulate, name) for name in pg.simulate.__all__}
    result = pg.estimate(small_table(), "y", "u", "t", treatment="d")
    fit = result.fit
    return objects | {
        "a panel": pg.simulate.paper_panel(10),
        "a fit": fit,
        "an average": fit.att(),
        "diagnostics": fit.diagnostics,
        "a pre-trend check": fit.pretrend(),
        "significant cells": fit.significant(),
        "a result": result,
        "a result's pre-trend check": result.pretrend(),
        "what was dropped": result.dropped,
    }


def parameters(function):
    """Each parameter as "name kind default", in order."""
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """For each public name, its parameters if it is a function, and its bases if an exception."""
    names, signatures, bases = [], {}, {}
    for name, value in public_objects().items():
        members = {name: value}
        if isinstance(value, type) and issubclass(value, Exception):
            bases[name] = [base.__name__ for base in value.__mro__[1:-3]]
        elif not (callable(value) or inspect.ismodule(value)):
            members |= {f"{name}.{x}": getattr(value, x) for x in dir(value) if x[0] != "_"}
        names += members
        signatures |= {x: parameters(f) for x, f in members.items() if inspect.isroutine(f)}
        if isinstance(value, type) and dataclasses.is_dataclass(value):
            signatures[name] = parameters(value)
    return {"names": names, "signatures": signatures, "bases": bases}


def keys(value, path=""):
    """The path and the JSON type of everything in ``value`` that is not null."""
    if isinstance(value, dict):
        return sorted({x for key, inner in value.items() for x in keys(inner, f"{path}/{key}")})
    if isinstance(value, list):
        return sorted({f"{path}: list", *(x for inner in value for x in keys(inner, f"{path}/*"))})
    if value is None:
        return [path]
    kind = {bool: "boolean", str: "text"}.get(type(value), "number")
    return [path, f"{path}: {kind}"]


def outputs():
    """The columns of each table, and the keys of the JSON."""
    options = {"treatment": "d", "covariates": ["x"], "weights": "w"}
    result = pg.estimate(small_table(), "y", "u", "t", **options)
    tables = {f"att({by})": result.att(by) for by in GROUPINGS}
    tables |= {"cells": result.cells(), "significant": result.significant()}
    tables |= {"pretrend": result.pretrend().effects}
    return {
        "columns": {name: list(table.columns) for name, table in tables.items()},
        "keys": keys(result.to_dict()),
    }


def command_results(command):
    facts = json.loads(run(f"{command} --json")[0])
    settings = ("design", "rank", "fixed_effects", "se", "alpha", "weight_trend")
    return {
        "keys": keys(facts),
        "settings": {name: facts[name] for name in settings},
        "estimates": [x["estimate"] for x in (facts["att"], *facts["coefficients"])],
    }


def _fits():
    """Each call, with the weights of its averages."""
    panel = pg.simulate.staggered_panel(
        90, 24, cohorts=4, rank=2, noise=0.3, effect=1.0, noise_spread=0.3, autocorrelation=0.4
    )
    Y, adoption, rng = panel.Y, panel.adoption, np.random.default_rng(2)
    X, weights = rng.standard_normal((*Y.shape, 2)), rng.lognormal(size=len(Y))
    holed = np.where(rng.random(Y.shape) < 0.1, np.nan, Y)
    drifting = Y + np.outer(np.log(weights), np.arange(24) >= adoption.min())
    paper, fixed = pg.simulate.paper_panel(60, mu=1.2, nu=0.8), {"fixed_effects": True}
    yield "defaults", pg.staggered(paper.Y, paper.adoption), None
    yield "four blocks", pg.four_block(Y, 27, 9, 2, se="placebo", **fixed), None
    yield "rank 0", pg.staggered(Y, panel.treated, 0, **fixed), weights
    yield "automatic rank", pg.staggered(Y, adoption, "auto", se="heteroskedastic"), None
    yield "cell weights", pg.staggered(Y, adoption, 2, **fixed), weights[:, None] * X[..., 0] ** 2
    yield "trend", pg.staggered(drifting, adoption, 2).with_weight_trend(weights), weights
    yield "randomized (iterative)", pg.staggered(Y, adoption, 2, svd="randomized"), None
    yield "holes (iterative)", pg.staggered(holed, adoption, 2, missing="fill", **fixed), None
    yield "slopes (iterative)", pg.staggered(Y + X @ [1, -2], adoption, 2, covariates=X), None

    unit, time = np.indices(Y.shape).reshape(2, -1)
    table = pd.DataFrame({"u": unit, "t": time, "d": panel.treated.ravel(), "w": weights[unit]})

    def estimate(outcome, **options):
        given = table.assign(y=outcome.ravel()).dropna()
        return pg.estimate(given, "y", "u", "t", treatment="d", **options).fit

    yield "table", estimate(Y), None
    yield "table, anticipated", estimate(Y, anticipation=2), None
    yield "table, weighted", estimate(drifting, weights="w"), weights
    yield "table, absent rows (iterative)", estimate(holed), None


def estimates():
    """Point estimates of seeded panels. Standard errors are left out, as they may be corrected."""
    found = {}
    with warnings.catch_warnings(action="ignore", category=pg.PanelWarning):
        for name, fit, weights in _fits():
            values = {f"by {by}": fit.att(by, weights).estimate for by in GROUPINGS[:-1]}
            values |= {
                "by unit": fit.att("unit", weights).estimate[::16],
                "total": fit.att(weights=weights, total=True).estimate / fit.att().n_cells,
                "counterfactuals": fit.counterfactual()[-1, -4:],
                "in sample": fit.fitted()[::30, 0],
                "held out": fit.pretrend(weights=weights).effects.estimate,
                "slopes": fit.coefficients,
                "rank and trend": [fit.rank, fit.weight_trend],
            }
            found[name] = {
                key: [float(f"{x:.10g}") for x in np.atleast_1d(value)]
                for key, value in values.items()
            }
    return found


def record():
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        for name, command in WRITTEN.items():
            shutil.rmtree(FOLDER / name, ignore_errors=True)
            run(f"{command} --out {name}")
            shutil.copytree(name, FOLDER / name)
        commands = {command: command_results(command) for command in COMMANDS}
    records = {
        "surface": surface() | outputs() | {"flags": flags()},
        "commands": commands,
        "estimates": estimates(),
    }
    for name, content in records.items():
        lines = re.sub(r"\n {3,}(?=[-\d])|\n +(?=\])", " ", json.dumps(content, indent=1))
        (FOLDER / f"{name}.json").write_text(lines + "\n")


if __name__ == "__main__":
    record()
