import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelgpu

FIT = "fit y.npy --adoption g.npy --json"


@pytest.fixture
def fit(planted, tmp_path):
    """Save the planted panel, and fit it in memory with the command's defaults."""
    outcome, adoption = planted
    np.save(tmp_path / "y.npy", outcome)
    np.save(tmp_path / "g.npy", adoption.astype(np.uint8))
    return panelgpu.staggered(outcome, adoption, "auto", fixed_effects=True, se="placebo")


def agrees(run, fit):
    assert run.code == 0, run.err
    got, want = json.loads(run.out)["att"], fit.att()
    return (got["estimate"], got["std_error"]) == pytest.approx(
        (want.estimate, want.std_error), abs=0.05 * want.std_error
    )


def save_zarr(values):
    zarr = pytest.importorskip("zarr")
    zarr.create_array("y.zarr", shape=values.shape, chunks=(8, 6), dtype="f8")[:] = values


@pytest.mark.parametrize("flags", ["", "--anticipation 2"])
def test_an_array_gives_what_its_table_gives(run, fit, table, flags):
    run(f"{FIT} {flags} --out array")
    run(f"fit panel.csv --outcome y --unit u --time t --adoption g {flags} --no-plots --out table")
    for name, origin in {"event": 0, "unit": 0, "period": 2000, "cohort": 2000}.items():
        array, long = (pd.read_csv(f"{kind}/att_by_{name}.csv") for kind in ("array", "table"))
        array[name] += origin
        pd.testing.assert_frame_equal(array, long, atol=1e-6)


def test_the_summary_and_dense_results(run, fit):
    done = run("fit y.npy --adoption g.npy --memory-limit 20MB --out out --dense effect std_error")
    assert "12 treated units in 2 cohorts (7 to 9), 28 controls" in done.out
    assert pd.read_csv("out/att.csv")["estimate"][0] == pytest.approx(-2, abs=0.1)
    np.testing.assert_allclose(np.load("out/effect.npy"), fit.effect(), atol=1e-4)
    np.testing.assert_allclose(np.load("out/std_error.npy"), fit.std_error(), rtol=0.05)
    assert not Path("out/counterfactual.npy").exists()


def test_other_ways_to_say_who_is_treated(run, fit, planted):
    adoption = planted[1]
    Path("g.txt").write_text("first\n" + "".join(f"{g}\n" if g < 12 else "\n" for g in adoption))
    np.save("zero.npy", adoption % 12)
    np.save("mask.npy", np.arange(12) >= adoption[:, None])
    for flags in ("--adoption g.txt", "--adoption zero.npy --never 0", "--treatment mask.npy"):
        assert agrees(run(f"fit y.npy --json {flags}"), fit)


def test_covariates_weights_and_missing_cells(run, fit, planted):
    x = np.random.default_rng(1).normal(size=fit.shape)
    outcome = planted[0] + 3 * x
    outcome[0, 0] = np.nan
    for name, values in {"y": outcome, "x": x, "w": np.arange(1.0, 41)}.items():
        np.save(f"{name}.npy", values)
    command = f"{FIT} --rank 1 --covariates x.npy --weights w.npy"
    assert run(command).failed("--missing fill")
    facts = json.loads(run(f"{command} --missing fill").out)
    assert "Filled from the model: 1 missing cell." in facts["notes"]
    assert facts["coefficients"][0]["estimate"] == pytest.approx(3, abs=0.03)
    assert facts["att"]["estimate"] == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize("scheduler", ["", "--scheduler threads"])
def test_zarr_whole_and_damaged(run, fit, planted, scheduler):
    if scheduler:
        pytest.importorskip("dask.array")
    save_zarr(planted[0])
    command = f"fit y.zarr --adoption g.npy --json {scheduler}"
    assert agrees(run(command), fit)
    chunk = Path("y.zarr/c/1/0")
    chunk.write_bytes(chunk.read_bytes()[:-9])
    assert run(command).failed("cut off")
    chunk.unlink()
    assert run(command).failed("no chunk at unit 8")


@pytest.mark.parametrize("scheduler", ["synchronous", "processes"])
def test_a_local_scheduler_writes_dense_results(run, fit, scheduler):
    pytest.importorskip("dask.array")
    assert agrees(run(f"{FIT} --scheduler {scheduler} --out out --dense"), fit)
    np.testing.assert_allclose(np.load("out/counterfactual.npy"), fit.counterfactual(), atol=1e-4)


def test_a_cluster_does_the_work(run, fit):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert agrees(run(f"{FIT} --rank {fit.rank} --scheduler {cluster.scheduler_address}"), fit)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0


def test_faults_in_the_files_are_named(run, fit):
    np.save("short.npy", np.arange(5))
    assert run("fit y.npy --adoption short.npy").failed("each of the outcome's 40 rows")
    assert run(f"{FIT} --anticipation 7").failed("no untreated period for 6 of the units")
    assert run(f"{FIT} --memory-limit lots").failed("'lots'")
    Path("y.npy").write_bytes(Path("y.npy").read_bytes()[:-8])
    assert run(f"{FIT} --out out").failed("y.npy is cut off")
    assert not Path("out").exists()


def test_a_trend_by_weight_is_found_and_can_be_refused(run):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(size=400)
    outcome = rng.normal(size=(400, 12)) + np.outer(np.log(weights), np.arange(12) / 8)
    for name, values in {"y": outcome, "g": np.tile([12, 8], 200), "w": weights}.items():
        np.save(f"{name}.npy", values)
    command = f"{FIT} --rank 0 --weights w.npy"
    found, refused = run(command), run(f"{command} --no-weight-trend")
    assert "include a trend by weight" in found.err
    assert "these weights and --weight-trend" in refused.err
    with_it, without = (json.loads(done.out) for done in (found, refused))
    assert (with_it["weight_trend"], without["weight_trend"]) == (True, False)
    assert abs(with_it["att"]["estimate"]) < 0.25 < 0.5 < without["att"]["estimate"]
    assert run(f"{FIT} --weight-trend").failed("--weight-trend needs --weights")
