"""The castle doctrine panel on CuPy against NumPy, from Python and from the command line."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cudaemu
import numpy as np
from causaldata import castle

import panelgpu as pg

TABLE = castle.load_pandas().data.astype({"l_homicide": float})
NAMES = {"outcome": "l_homicide", "unit": "sid", "time": "year", "treatment": "post"}
FIELDS = ["estimate", "std_error", "lower", "upper"]


def compare(name, found, expected):
    gap = np.max(np.abs(np.asarray(found, float) - np.asarray(expected, float)))
    print(f"{name}: CuPy is within {gap:.1e} of NumPy", flush=True)
    assert gap < 1e-7


def results(**options):
    result = pg.estimate(TABLE, **NAMES, **options)
    result.summary()
    tables = result.att(), result.att("event"), result.pretrend().effects
    return np.vstack([table[FIELDS] for table in tables])


for label, options in {"default": {}, "blend": {"method": "blend", "weights": "popwt"}}.items():
    with cudaemu.counting() as seen:
        found = results(**options, device="cuda")
    assert seen["launch"]
    compare(f"estimate, {label}, {seen['launch']:,} launches", found, results(**options))

with tempfile.TemporaryDirectory() as folder:
    TABLE.to_csv(path := Path(folder) / "castle.csv", index=False)
    command = [sys.executable, "-m", "cudaemu", "-m", "panelgpu", "fit", path, "--json"]
    command += [f"--{role}={column}" for role, column in NAMES.items()]
    att = json.loads(subprocess.check_output([*command, "--device=cuda:1"]))["att"]
    expected = pg.estimate(TABLE, **NAMES).att()[FIELDS]
    compare("panelgpu fit --device=cuda:1", [[att[name] for name in FIELDS]], expected)
