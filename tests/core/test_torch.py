"""PyTorch's settings, floats and devices."""

from types import SimpleNamespace

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._data.backend import Backend, is_out_of_memory
from tests.support.compare import ROUTES, assert_same_fit, shuffled

torch = pytest.importorskip("torch")

Y, ADOPTION = shuffled(dtype=np.float32)
EXPECTED = pg.staggered(Y, ADOPTION, 2)


@pytest.mark.parametrize("svd", ROUTES)
def test_autocast_changes_nothing(svd):
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_same_fit(pg.staggered(torch.asarray(Y), ADOPTION, 2, svd=svd), EXPECTED)
        assert (torch.eye(2) @ torch.eye(2)).dtype == torch.bfloat16


def test_products_of_lowered_precision_are_avoided():
    torch.set_float32_matmul_precision("medium")
    try:
        fit = pg.staggered(torch.asarray(Y), ADOPTION, 2, svd="gram")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert fit._solution.slabs.reading.dtype == "float64"
    assert fit.effect().dtype == torch.float32


@pytest.mark.parametrize("shape", [Y.shape[:1], Y.shape])
def test_bfloat16_weights_and_adoption(shape):
    weights = torch.asarray(np.random.default_rng(0).uniform(1, 2, shape)).bfloat16()
    expected = EXPECTED.att(weights=weights.float().numpy()).estimate
    for values in (Y, torch.asarray(Y)):
        fit = pg.staggered(values, torch.asarray(ADOPTION).bfloat16(), 2)
        assert fit.att(weights=weights).estimate == pytest.approx(expected, abs=1e-4)


class LikeMps(torch.overrides.TorchFunctionMode):
    """Refuses what Apple's GPUs lack."""

    def __torch_function__(self, function, types, args=(), keywords=None):
        if function in (torch.linalg.eigh, torch.linalg.svd):
            raise NotImplementedError(function.__name__)
        result = function(*args, **keywords or {})
        if getattr(result, "dtype", None) is torch.float64:
            raise TypeError("no float64")
        return result


@pytest.mark.parametrize(("svd", "shape"), [("exact", (120, 40)), ("gram", (30, 600))])
def test_a_device_without_float64_or_solvers(monkeypatch, svd, shape):
    values, adoption = shuffled(*shape, dtype=np.float32)
    expected, weights = pg.staggered(values, adoption, 2), np.ones(shape)
    monkeypatch.setattr(Backend, "wide", property(lambda b: f"float{64 if b.is_numpy else 32}"))
    with LikeMps():
        fit = pg.staggered(torch.asarray(values), adoption, 2, svd=svd)
        assert_same_fit(fit, expected, [None, "unit"], weights)
        np.testing.assert_allclose(fit.p_value().numpy(), expected.p_value(), atol=0.01)


@pytest.mark.parametrize(("fraction", "free"), [(1.0, 500), (0.25, 150)])
def test_free_memory_counts_the_pool_and_stops_at_its_limit(monkeypatch, fraction, free):
    answers = {
        "mem_get_info": (300, 1000),
        "memory_reserved": 300,
        "memory_allocated": 100,
        "get_per_process_memory_fraction": fraction,
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, answer=answer: answer)
    backend = Backend(torch.empty(0))
    # Older versions of array-api-compat have no ``cuda`` in the namespace.
    backend.device, backend.xp = torch.device("cuda:0"), SimpleNamespace()
    assert backend.free_bytes() == free


def test_only_a_devices_lack_of_memory_is_taken_for_one():
    assert is_out_of_memory(torch.OutOfMemoryError("Tried to allocate 2.00 GiB"))
    assert is_out_of_memory(RuntimeError("MPS backend out of memory"))
    assert not is_out_of_memory(MemoryError("Unable to allocate 2.00 GiB for an array"))
