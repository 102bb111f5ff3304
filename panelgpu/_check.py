"""The self-test: what is installed, and whether each backend gives NumPy's numbers."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module, metadata, util
from itertools import count
from typing import Any

import numpy as np

from ._arrays import staggered
from ._data.backend import Backend, to_host
from ._data.devices import cuda_backend
from ._errors import DeviceError
from .simulate import staggered_panel

_PACKAGES = ("panelgpu", "numpy", "scipy", "array-api-compat", "pandas", "dask", "zarr")
_LIBRARIES = ("torch", "dpnp")
_MOST_SHIFT, _MOST_RATIO = 0.05, 0.01  # in standard errors, and of standard errors
_PLAIN: dict[str, Any] = {"rank": 3}
_FULL: dict[str, Any] = {"rank": "auto", "fixed_effects": True, "se": "placebo", "missing": "fill"}
# Many controls and little noise: summed one by one in float32, the residuals would be mostly error.
_LONG: dict[str, Any] = {"n_periods": 12, "cohorts": 2, "rank": 2, "noise": 0.03, "never": 0.8}

Mover = Callable[[np.ndarray], Any]


def _backends() -> Iterator[tuple[str, Mover, str | None]]:
    """Those that work here: a name, how to move an array there, and the ``device=`` to use."""
    yield "numpy", np.asarray, None
    try:
        cuda = cuda_backend()
    except DeviceError as error:
        print(f"cupy is not tested: {error}")
    else:
        print(f"cupy uses {cuda.device}, with {(cuda.free_bytes() or 0) / 1e9:.1f} GB free")
        print("CuPy compiles each kernel on first use, so the first run may take some minutes.")
        yield "cupy", cuda.put, None
        yield "numpy to cuda", np.asarray, "cuda"
    if (torch := _imported("torch")) is not None:
        yield "torch", torch.asarray, None
        if torch.cuda.is_available():
            yield "torch cuda", partial(torch.asarray, device="cuda"), None
        if torch.backends.mps.is_available():
            yield "torch mps", Backend(torch.empty(0, device="mps")).put, None
    if (dpnp := _imported("dpnp")) is not None:
        try:
            sycl = Backend(dpnp.empty(0))
        except Exception as error:  # no driver, or no device
            print(f"dpnp is not tested: {error}")
        else:
            print(f"dpnp uses {sycl.device.sycl_device.name}")
            yield "dpnp", sycl.put, None


def _imported(name: str) -> Any:
    try:
        return import_module(name) if util.find_spec(name) else None
    except (ImportError, OSError) as error:
        print(f"{name} is not tested: {error}")
        return None


def _results(Y: Any, adoption: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors, of cells and event times. Fetching them awaits the device."""
    fit = staggered(Y, adoption, **options)
    average = fit.att("event")
    pairs = (fit.counterfactual(), average.estimate), (fit.std_error(), average.std_error)
    estimates, errors = (np.append(to_host(cells), averages) for cells, averages in pairs)
    return estimates, errors


def run_check(n_units: int = 1200, n_periods: int = 200, n_long: int = 400_000) -> int:
    """Print a report that can be pasted into a bug report; return 1 if anything failed."""
    print(f"Python {platform.python_version()} on {platform.platform()}")
    versions = {
        (d.name or "").lower().replace("_", "-"): d.version for d in metadata.distributions()
    }
    for name in (
        *_PACKAGES,
        *_LIBRARIES,
        *([n for n in versions if n.startswith("cupy")] or ["cupy"]),
    ):
        print(f"  {name:<18}{versions.get(name, 'not installed')}")
    backends = list(_backends())
    print("Computing the reference results ...", flush=True)

    panel, rng = staggered_panel(n_units, n_periods), np.random.default_rng(0)
    order = rng.permutation(n_units)
    Y, adoption = panel.Y[order], panel.adoption[order]
    holed = np.where(rng.random(Y.shape) < 0.05, np.nan, Y)
    plain, full = (
        _results(y, adoption, **o, svd="exact") for y, o in ((Y, _PLAIN), (holed, _FULL))
    )
    routes = ("exact", "gram", "randomized")
    cases = [(route, Y, adoption, _PLAIN | {"svd": route}, plain) for route in routes]
    cases.append(("all options", holed, adoption, _FULL, full))
    long, options = staggered_panel(n_long, **_LONG), {"rank": _LONG["rank"], "svd": "gram"}
    exact = _results(long.Y, long.adoption, **options | {"svd": "exact"})
    cases.append(("long sums", long.Y, long.adoption, options, exact))

    print(
        f"\n{n_units} x {n_periods} panel ({n_long} x {_LONG['n_periods']} for long sums), "
        "against NumPy's exact route in float64:"
    )
    names = f"{'':<7}{'backend':<15}{'route':<13}{'dtype':<9}"
    print(f"{names}{'first run':>10}{'shift/SE':>10}{'SE ratio-1':>12}{'time':>10}")
    failures, rows = 0, count(1)
    for name, move, device in backends:
        for label, values, adoption, options, (expected, scale) in cases:
            for dtype in ("float64", "float32"):
                step = f"{next(rows)}/{2 * len(backends) * len(cases)}"
                print(f"{step:>5}  {name:<15}{label:<13}{dtype:<9}", end="", flush=True)
                try:
                    moved = move(values.astype(dtype))
                    start = time.perf_counter()
                    _results(moved, adoption, **options, device=device)  # compiles kernels
                    print(f"{time.perf_counter() - start:>8.1f} s", end="", flush=True)
                    start = time.perf_counter()
                    estimates, errors = _results(moved, adoption, **options, device=device)
                    seconds = time.perf_counter() - start
                except Exception as error:  # the report is the place for whatever went wrong
                    print(f"FAILED: {type(error).__name__}: {error}")
                    failures += 1
                    continue
                cells = np.isfinite(expected)
                shift = np.max(np.abs(estimates - expected)[cells] / scale[cells])
                ratio = np.max(np.abs(errors / scale - 1)[cells])
                passed = shift <= _MOST_SHIFT and ratio <= _MOST_RATIO
                failures += not passed
                verdict = "ok" if passed else "FAILED"
                print(f"{shift:>10.1e}{ratio:>12.1e}{1e3 * seconds:>7.0f} ms  {verdict}")
    print(f"\n{failures} failed." if failures else "\nAll passed.")
    return int(failures > 0)
