"""Fixtures for every array library, and quick, repeatable property tests."""

from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.support import fake_cupy

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "monte_carlo: a long study, run only if -m names it")


def pytest_collection_modifyitems(config, items):
    if "monte_carlo" not in config.getoption("markexpr"):
        long = {item for item in items if item.get_closest_marker("monte_carlo")}
        config.hook.pytest_deselected(items=list(long))
        items[:] = [item for item in items if item not in long]


@pytest.fixture(params=[5, pytest.param(1, marks=pytest.mark.monte_carlo)], ids=["quick", "full"])
def fewer(request):
    """Divides the draws of a Monte Carlo study, whose sampling error grows by its square root."""
    return request.param


@pytest.fixture
def gpu():
    """Stand a fake GPU in for CuPy, and give its state."""
    with fake_cupy.installed() as state:
        yield state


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
_LIBRARIES = ["numpy", "strict", "torch", "cupy", "fake_cupy"] + ["dpnp"] * bool(find_spec("dpnp"))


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
    if request.param == "fake_cupy":
        request.getfixturevalue("gpu")
        return fake_cupy.xp.asarray
    if request.param == "dpnp":
        import dpnp

        return lambda x: dpnp.asarray(x, sycl_queue=_sycl_queue())
    cupy = pytest.importorskip("cupy")
    if not cupy.is_available():
        pytest.skip("CuPy finds no GPU")
    return cupy.asarray
