"""With very many controls their errors come from a sample, which is held to all of them."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from bench.memory import peak_bytes
from panelgpu._analysis import pretrend
from panelgpu._analysis.p_values import student_tail
from panelgpu._data.backend import HOST
from panelgpu._data.slab import OUTCOME, TRAITS, WEIGHTS
from panelgpu._model import plan, sampling

N, T = 130_000, 12
ADOPTION = np.random.default_rng(0).choice([T, 9, 7], N, p=[0.7, 0.15, 0.15])


@cache
def panel(kind):
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((N, T))
    if kind == "unequal":
        noise *= rng.lognormal(size=(N, 1))
    if kind == "outliers":  # twenty units make up half of the variance
        noise[:20] *= 80
    return 3 * rng.standard_normal((N, 2)) @ rng.standard_normal((2, T)) + noise


def fit(Y, adoption=ADOPTION, **options):
    return pg.staggered(Y, adoption, "auto", fixed_effects=True, se="placebo", **options)


def errors(fitted):
    return np.r_[fitted.att().std_error, fitted.att("event").std_error]


def is_sampled(fitted):
    return fitted._solution.samples.main is not None


@pytest.mark.parametrize("kind", ["gaussian", "unequal", "outliers"])
def test_the_sample_gives_the_errors_of_all_the_controls(kind, monkeypatch):
    sampled = fit(panel(kind))
    found, cells = errors(sampled), sampled.std_error(slice(50))
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    whole = fit(panel(kind))
    assert (is_sampled(sampled), is_sampled(whole)) == (True, False)
    assert sampled.att().estimate == whole.att().estimate
    np.testing.assert_allclose(found, errors(whole), rtol=0.02)
    np.testing.assert_allclose(cells, whole.std_error(slice(50)), rtol=0.02)


def test_it_depends_on_neither_row_order_nor_scale_nor_seed():
    order = np.random.default_rng(2).permutation(N)
    other = fit(1000 * panel("unequal")[order] + 5, ADOPTION[order], seed=3)
    np.testing.assert_allclose(errors(other), 1000 * errors(fit(panel("unequal"))), rtol=1e-6)


def test_identical_rows_do_not_defeat_the_sample(monkeypatch):
    values = panel("gaussian") * (np.random.default_rng(6).random((N, 1)) < 0.6)
    sampled = fit(values)
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    assert is_sampled(sampled)
    assert sum(map(len, sampled._solution.samples.main.rows)) < N / 3
    np.testing.assert_allclose(errors(sampled), errors(fit(values)), rtol=0.02)


@pytest.mark.parametrize("storage", ["memory", "map", "zarr", "dask"])
def test_a_sample_carries_its_units_rows_of_every_array(storage, tmp_path):
    rng = np.random.default_rng(7)
    weights, traits = rng.random((N, T)), rng.standard_normal((N, 1))
    solution = fit(panel("unequal"), unit_covariates=traits)._solution
    stored = weights
    if storage == "map":
        np.save(tmp_path / "weights.npy", weights)
        stored = np.load(tmp_path / "weights.npy", mmap_mode="r")
    elif storage == "zarr":
        stored = pytest.importorskip("zarr").array(weights, chunks=(9000, T))
    elif storage == "dask":
        stored = pytest.importorskip("dask.array").from_array(weights, (50_000, T))
    slabs = solution.slabs.with_weights(stored)
    sample = solution.samples.main.with_arrays_of(slabs)
    for (_, stratum), rows in zip(sample.strata, sample.rows, strict=True):
        untreated = np.arange(T) < ADOPTION[rows, None]
        np.testing.assert_array_equal(stratum.arrays[WEIGHTS], weights[rows])
        np.testing.assert_array_equal(stratum.arrays[TRAITS], slabs.arrays[TRAITS][rows])
        np.testing.assert_array_equal(stratum.arrays[OUTCOME], panel("unequal")[rows] * untreated)


def test_a_sample_serves_a_panel_with_holes(monkeypatch):
    values = np.where(np.random.default_rng(8).random((N, T)) < 0.03, np.nan, panel("gaussian"))
    sampled = fit(values, missing="fill")
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    assert is_sampled(sampled)
    np.testing.assert_allclose(errors(sampled), errors(fit(values, missing="fill")), rtol=0.02)


@pytest.mark.parametrize(
    ("kind", "limit", "has_room", "passes"),
    [("unequal", "100MB", True, 3), ("gaussian", "4MB", False, 4), ("unequal", "4MB", False, 5)],
)
def test_a_stored_panel_is_read_three_times_if_the_sample_has_room(
    kind, limit, has_room, passes, monkeypatch
):
    monkeypatch.setattr(plan, "_PILOT_CELLS", 2**15)
    streamed = fit(panel(kind), memory_limit=limit)
    found = streamed.att()
    assert (len(streamed._solution.slabs.passes), is_sampled(streamed)) == (passes, has_room)
    if not has_room:
        monkeypatch.setattr(plan, "_NEVER_TREATED", np.inf)
    expected = fit(panel(kind)).att()
    assert (found.estimate, found.std_error) == pytest.approx(
        (expected.estimate, expected.std_error)
    )


def test_a_streamed_average_still_leaves_out_absent_cells():
    values = panel("gaussian")[:3000].copy()
    values[np.flatnonzero(ADOPTION < T)[:5], -1] = np.nan
    with pytest.warns(pg.DroppedDataWarning, match="5 treated cells"):
        found, expected = (
            fit(values, ADOPTION[:3000], memory_limit=x).att() for x in ("1MB", None)
        )
    assert vars(found) == pytest.approx(vars(expected))


def test_a_close_choice_of_rank_is_left_to_all_the_controls(monkeypatch):
    rng = np.random.default_rng(3)
    faint = panel("gaussian") + 0.41 * rng.standard_normal((N, 1)) * np.cos(np.arange(T))
    errors = [fit(x).diagnostics.rank_errors for x in (faint, panel("gaussian"))]
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    assert errors[0] == pytest.approx(fit(faint).diagnostics.rank_errors, rel=1e-9)
    of_all = fit(panel("gaussian")).diagnostics.rank_errors
    assert errors[1] != pytest.approx(of_all, rel=1e-4)
    assert errors[1] == pytest.approx(of_all, rel=0.03)


def test_the_pilot_leaves_louder_treated_units_to_all_the_controls(monkeypatch):
    rng = np.random.default_rng(4)
    adoption = rng.choice([80, 70, 60], 16_000, p=[0.1, 0.45, 0.45])
    values = rng.standard_normal((16_000, 80)) * np.where(adoption < 80, 1.02, 1)[:, None]
    piloted = fit(values, adoption)
    found = errors(piloted)
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    assert piloted._solution.samples.pilot is not None
    np.testing.assert_allclose(found, errors(fit(values, adoption)))


def test_the_level_of_the_treateds_noise_is_that_of_all_units(monkeypatch):
    louder = np.random.default_rng(5).standard_normal((N, T)) * (ADOPTION < T)[:, None] / 2
    sampled = fit(panel("gaussian") + louder)._errors.noise.level
    monkeypatch.setattr(plan, "_LEAST_SPACING", np.inf)
    assert sampled == pytest.approx(fit(panel("gaussian") + louder)._errors.noise.level, rel=1e-3)
    assert sampled == pytest.approx(1.25, rel=0.02)


def test_the_pilot_hides_no_extrapolation():
    with pytest.warns(pg.ExtrapolationWarning):
        shifted = fit(panel("gaussian") + 100 * (ADOPTION < T)[:, None])
    assert shifted._solution.samples.pilot is not None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_panel_of_zeros_has_no_effect(dtype):
    flat = fit(np.zeros((N, T), dtype))
    assert (flat.att().estimate, flat.att().std_error) == (0, 0)


def test_the_pretrend_check_reuses_the_fit():
    fitted = fit(panel("unequal"))
    earlier = pretrend.moved_back(fitted._solution, 7)
    assert earlier.samples.main is not None
    assert (earlier.design.k, earlier.slabs.passes) == (2, [])
    moved = np.where(ADOPTION < T, ADOPTION - 2, T)
    expected = fit(panel("unequal"), moved).att("event", events=(0, 1))
    found = fitted.pretrend(2).effects
    np.testing.assert_allclose(found.estimate, expected.estimate)
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.02)


def test_every_library_draws_the_same_sample(move, monkeypatch):
    monkeypatch.setattr(plan, "_NEVER_TREATED", 1000)
    monkeypatch.setattr(sampling, "_TOLERANCE", 1.0)
    values, adoption = panel("unequal")[:6000], ADOPTION[:6000]
    moved = fit(move(values), adoption)
    assert is_sampled(moved)
    np.testing.assert_allclose(errors(moved), errors(fit(values, adoption)))


def test_dask_draws_the_same_sample():
    lazy = pytest.importorskip("dask.array").from_array(panel("gaussian"), (50_000, T))
    np.testing.assert_allclose(errors(fit(lazy)), errors(fit(panel("gaussian"))))


@pytest.mark.parametrize("dof", [2000.0, 1e6])
def test_p_values_of_many_controls_are_students(dof):
    z = np.array([0.0, -0.5, 2.0, 6.0, np.inf])
    np.testing.assert_allclose(
        student_tail(HOST, abs(z), np.array(dof)), 2 * stats.t.sf(abs(z), dof), rtol=1e-9
    )


@pytest.mark.parametrize(("limit", "has_room"), [("57MB", False), ("66MB", True)])
def test_a_sample_is_put_together_within_the_limit(limit, has_room):
    made = pg.simulate.staggered_panel(200_000, 80, cohorts=5, rank=2)
    assert is_sampled(fit(made.Y, made.adoption, memory_limit=limit)) == has_room
    peak = peak_bytes(lambda: fit(made.Y, made.adoption, memory_limit=limit).att())
    assert peak < 1e6 * int(limit[:-2])
