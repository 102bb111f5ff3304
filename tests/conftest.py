"""Fixtures for every array library, and quick, repeatable property tests."""

import gc
import sys
from collections import defaultdict
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


# Slow tests of a grid of options. The default run takes half of each grid.
_GRIDS = {
    "test_a_limit_too_small_for_many_cohorts_names_one_that_holds",
    "test_a_local_scheduler_writes_dense_results",
    "test_allocations_stay_within_the_limit",
    "test_every_option_streams",
    "test_every_option_works",
    "test_every_result",
    "test_float32_moves_only_the_last_digits_of_an_error",
    "test_lanes_give_the_same_numbers_every_time",
    "test_population_weights_find_no_effect_among_aca_controls",
    "test_rows_are_direct_fits",
    "test_the_blend",
}


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "monte_carlo: a long study or half a grid, run only if -m names it"
    )
    config.addinivalue_line("markers", "cupy: needs a GPU or the emulator; see ci/cupy.sh")


@pytest.hookimpl(tryfirst=True)  # so that -m sees the marks
def pytest_collection_modifyitems(config, items):
    for item in _other_halves(items):
        item.add_marker("monte_carlo")
    for item in items:
        if {"cupy", "gpu"} & set(item.fixturenames):
            item.add_marker("cupy")
        if "gpu" in item.fixturenames and "cudaemu" not in sys.modules:
            item.add_marker(pytest.mark.skip("needs the emulator; run ci/cupy.sh"))
        elif item.get_closest_marker("cupy") and not _cupy_works():
            item.add_marker(pytest.mark.skip("CuPy finds no GPU; run ci/cupy.sh"))
    if "monte_carlo" not in config.getoption("markexpr"):
        long = {item for item in items if item.get_closest_marker("monte_carlo")}
        config.hook.pytest_deselected(items=list(long))
        items[:] = [item for item in items if item not in long]


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage walks through every library and test case


def _other_halves(items):
    """The black squares of each grid, so that the white ones still have every option.

    In any grid, array-api-strict and PyTorch take turns in this way too.
    """
    grids = defaultdict(list)
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("move") in ("strict", "torch") and len(given) > 1:
            grids[item.function, "libraries"].append(item)
        elif given and item.originalname in _GRIDS:
            grids[item.function, "options"].append(item)
    for cases in grids.values():
        positions = defaultdict(dict)  # of each parameter's values
        for item in cases:
            given = item.callspec.params.items()
            if sum(positions[x].setdefault(id(v), len(positions[x])) for x, v in given) % 2:
                yield item


@pytest.fixture(params=[5, pytest.param(1, marks=pytest.mark.monte_carlo)], ids=["quick", "full"])
def fewer(request):
    """Divides the draws of a Monte Carlo study, whose sampling error grows by its square root."""
    return request.param


@cache
def _cupy_works():
    try:
        import cupy

        return cupy.is_available()
    except Exception:  # no CuPy, or no driver
        return False


@pytest.fixture
def cupy():
    """CuPy, on a GPU or on the emulator."""
    return pytest.importorskip("cupy")


@pytest.fixture
def gpu():
    """The emulator's card, which counts what it is asked for and can be given any size."""
    from tests.support.card import Card

    yield Card()
    Card()  # the next test may not ask for one


def _read_only(x):
    view = np.asarray(x).view()
    view.flags.writeable = False
    return view


@cache
def _sycl_queue():
    """Not the default one, so that an array made without ``device=`` cannot be combined."""
    import dpctl

    return dpctl.SyclQueue()


# dpnp is large and slow to start, so its cases exist only where ci/dpnp.sh has installed it.
_LIBRARIES = ["numpy", "strict", "torch", pytest.param("cupy", marks=pytest.mark.cupy)]
_LIBRARIES += ["dpnp"] * bool(find_spec("dpnp"))


@pytest.fixture(params=_LIBRARIES)
def move(request):
    """A function that puts a NumPy array in one library."""
    if request.param == "numpy":
        return _read_only
    if request.param == "strict":
        strict = pytest.importorskip("array_api_strict")
        return lambda x: strict.asarray(x, device=strict.Device("device1"))
    if request.param == "torch":
        torch = pytest.importorskip("torch")
        return lambda x: torch.asarray(np.array(x))
    if request.param == "dpnp":
        import dpnp

        return lambda x: dpnp.asarray(x, sycl_queue=_sycl_queue())
    return request.getfixturevalue("cupy").asarray
