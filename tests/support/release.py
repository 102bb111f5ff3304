"""What a program can see of panelgpu, apart from numbers: names, arguments, flags, columns, keys.

`tests/release/` holds these as each release gave them. `release_results.py` writes that folder.
"""

import dataclasses
import inspect
import io
import json
import re
import runpy
import shlex
import sys
import tempfile
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import panelgpu as pg

FOLDER = Path(__file__).parents[1] / "release"
FIRST, SECOND = RELEASES = ("6b2726d", "97551a6")
GROUPINGS = (None, "period", "event", "cohort", "unit")

TABLE = "fit panel.csv --outcome y --unit u --time t"
ARRAY = "fit y.npy --adoption adoption.npy"
STUDY = "panel.csv --outcome y --unit u --time t --treatment d"
WRITTEN = {
    FIRST: {
        "table": f"{TABLE} --treatment d --covariates x",
        "array": f"{ARRAY} --rank 1 --dense",
    },
    SECOND: {
        "table": f"{TABLE} --treatment d --by event side --compare --pre-fit --all-plots "
        "--cells parquet",
        "array": f"{ARRAY} --method blend --by cohort --dense effect std_error",
    },
}
_FIRST_COMMANDS = [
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
COMMANDS = {
    FIRST: _FIRST_COMMANDS,
    SECOND: [
        *_FIRST_COMMANDS,
        f"{TABLE} --treatment d --method blend --cluster c --by event --cumulative --simultaneous",
        f"{TABLE} --adoption-file dates.csv --unit-covariates w --by side --versus left --compare",
        f"{TABLE} --treatment lapses --reversals while_on --events 0 1 --total --absent zero",
        f"{TABLE} --treatment d --where side=left --exclude u00 --periods 2008 2010 --rank 1 "
        "--pretrend-periods 2",
        f"power {STUDY} --treated u00 u01 --periods 2 3 --power 0.9",
        f"power {STUDY} --n-treated 2 --periods 2 --candidates 20 --top 2 --method blend",
        f"backtest {STUDY} --draws 2 --modes even --estimators factor blend --seed 1",
    ],
}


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
    table["c"], table["side"] = unit // 2, np.where(unit % 2, "left", "right")
    return table


def write_inputs():
    """The files that the commands read, in the current folder."""
    (Y, adoption, X, weights), table = small_panel(), small_table()
    table.to_csv("panel.csv", index=False)
    table.query("g > 0")[["u", "g"]].drop_duplicates().to_csv("dates.csv", index=False)
    odd = table.assign(t=[f"01/02/{t}" for t in table["t"]], y=table["y"].mask(table.index == 5))
    odd.to_csv("odd.txt", index=False, sep=";", decimal=",", na_rep="gap", encoding="utf-16")
    wide = table.pivot(index=["u", "g"], columns="t", values="y").reset_index()
    wide.to_excel("wide.xlsx", sheet_name="panel", index=False)
    treated = np.arange(Y.shape[1]) >= adoption[:, None]
    for name, array in {"y": Y, "adoption": adoption, "x": X, "w": weights, "d": treated}.items():
        np.save(name, array)


@contextmanager
def among_inputs():
    """Work in a new folder that holds those files."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name, content in _inputs().items():
            Path(name).write_bytes(content)
        yield


@cache
def _inputs():
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_inputs()
        return {path.name: path.read_bytes() for path in Path().iterdir()}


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


@cache
def command_json(command):
    with among_inputs():
        return json.loads(run(f"{command} --json")[0])


def flags(release):
    """Each command's flags, with their choices."""
    pattern = r"(--[a-z-]+)(?: \{(.*?)\})?"
    found = {}
    for command in ("", "fit", "check", *(("power", "backtest") if release != FIRST else ())):
        listed = [x for x in run(f"{command} --help")[0].splitlines() if x.startswith("  -")]
        for flag, choices in re.findall(pattern, "\n".join(listed)):
            found.setdefault(f"{command} {flag}".strip(), []).extend(re.findall(r"\w+", choices))
    return found


def public_objects(release):
    """All that is exported, and one of each kind of thing that is handed back."""
    objects = {name: getattr(pg, name) for name in pg.__all__}
    objects |= {f"simulate.{name}": getattr(pg.simulate, name) for name in pg.simulate.__all__}
    result = pg.estimate(small_table(), "y", "u", "t", treatment="d")
    fit = result.fit
    if release != FIRST:
        objects |= {"a comparison": fit.compare()["did"], "assumptions": fit.assumptions()}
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


def surface(release):
    """For each public name, its parameters if it is a function, and its bases if an exception."""
    names, signatures, bases = [], {}, {}
    for name, value in public_objects(release).items():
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


def outputs(release):
    """The columns of each table, and the keys of the JSON."""
    options = {"treatment": "d", "covariates": ["x"], "weights": "w"}
    result = pg.estimate(small_table(), "y", "u", "t", **options)
    tables = {f"att({by})": result.att(by) for by in GROUPINGS}
    tables |= {"cells": result.cells(), "significant": result.significant()}
    tables |= {"pretrend": result.pretrend().effects}
    if release != FIRST:
        names, design = (small_table(), "y", "u", "t"), {"treatment": "d"}
        lapsing = pg.estimate(*names, treatment="lapses", reversals="while_on")
        tables |= {
            "by two keys": result.att(["side", "event"]),
            "carryover": lapsing.carryover(),
            "compare": result.compare(),
            "pre_fit": result.pre_fit(),
            "held-out mean": result.pretrend().average,
            "power": pg.power(*names, **design, treated=["u00"], periods=2),
            "backtest": pg.backtest(*names, **design, draws=1, modes="even"),
        }
    return {
        "columns": {name: list(table.columns) for name, table in tables.items()},
        "keys": keys(result.to_dict()),
    }


def command_facts(command):
    """The keys of a command's JSON, and the settings that it reports."""
    facts = command_json(command)
    settings = ("design", "rank", "fixed_effects", "se", "alpha", "weight_trend")
    return {
        "keys": keys(facts),
        "settings": {name: facts[name] for name in settings if name in facts},
    }
