"""Fixtures for every array library, and quick, repeatable property tests."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from panelgpu._data import backend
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


@pytest.fixture
def gpu(monkeypatch):
    """Stand a fake GPU in for CuPy, and give its state."""
    monkeypatch.setattr(backend, "load_cupy", lambda: fake_cupy.cupy)
    fake_cupy.reset()
    return fake_cupy.State


def _read_only(x):
    view = np.asarray(x).view()
    view.flags.writeable = False
    return view


@pytest.fixture(params=["numpy", "strict", "torch", "cupy", "fake_cupy"])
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
    cupy = pytest.importorskip("cupy")
    if not cupy.is_available():
        pytest.skip("CuPy finds no GPU")
    return cupy.asarray
