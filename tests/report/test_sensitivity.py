"""Bounds by relative magnitudes. test_formulas.py holds their arithmetic."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg
from bench.variance import bounds_cover, drifting
from panelgpu._cli.main import main

result = cache(lambda method="factor": drifting(0, 0.0, method, effect=1.0))


@pytest.mark.parametrize("method", ["factor", "blend"])
@pytest.mark.parametrize("events", [None, (1, 2)])
def test_the_bounds_start_at_the_atts_interval_and_widen(method, events):
    found = result(method).sensitivity(events=events, alpha=0.1)
    att = result(method).att(events=events, alpha=0.1)
    assert found.columns.tolist() == ["m", "lower", "upper"]
    assert found.iloc[0].tolist() == pytest.approx([0, att["lower"][0], att["upper"][0]])
    assert (found["lower"].diff()[1:] < 0).all()
    assert (found["upper"].diff()[1:] > 0).all()


def test_the_breakdown_value_is_where_the_bounds_reach_zero():
    m = result().breakdown()
    assert result().sensitivity(m)["lower"][0] == pytest.approx(0, abs=1e-7)
    assert result().breakdown(events=(0, 0)) > m
    assert f"breakdown value is {m:.2g}" in result().summary()
    assert result().to_dict()["breakdown"] == pytest.approx(m)


def test_an_effect_that_is_not_significant_has_no_breakdown_value_in_the_summary():
    assert (nothing := drifting(0, 0.0)).breakdown() == 0
    assert "breakdown" not in nothing.summary()


def test_the_covariance_is_that_of_the_estimates_over_fresh_noise(fewer):
    found = [drifting(x, 0.0)._bounds(None, None, 0.05) for x in range(150 // fewer)]
    actual = np.corrcoef([x.estimates for x in found], rowvar=False)[-1]
    claimed = np.mean([x.covariance for x in found], axis=0)
    claimed = claimed[-1] / np.sqrt(np.diag(claimed) * claimed[-1, -1])
    np.testing.assert_allclose(claimed, actual, atol=0.25 * fewer**0.5)
    assert claimed[-2] > 0.1  # the errors persist, so the last held-out one bears on the average


def test_a_steady_drift_is_covered_from_m_of_1(fewer):
    at_zero, at_one, _ = bounds_cover(0.1, "factor", 60 // fewer)
    assert at_zero < 0.5
    assert at_one >= 0.9


@pytest.mark.parametrize("m", [-1, [0, -0.5], np.nan, "one", [], [[1]]])
def test_m_must_be_numbers_from_zero_up(m):
    with pytest.raises(pg.PanelError, match="m must be finite numbers from 0 up"):
        result().sensitivity(m)


def frame(adoption):
    unit, time = np.indices((40, 10)).reshape(2, -1)
    on = (unit < 15) & (time >= adoption)
    y = np.random.default_rng(0).normal(size=400) + 3 * on
    return pd.DataFrame({"u": unit, "t": time, "on": 1 * on, "y": y})


def test_too_few_pre_periods():
    with pytest.raises(pg.PanelError, match="held out, and there are too few"):
        pg.estimate(frame(1), "y", "u", "t", treatment="on").breakdown()


def test_the_plot_shows_the_table():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = result().plot_sensitivity(figure.subplots(), m=[0, 5])
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, result().sensitivity([0, 5])[["lower", "upper"]])


@pytest.mark.parametrize("as_array", [False, True])
def test_the_command_line(tmp_path, capsys, monkeypatch, as_array):
    monkeypatch.chdir(tmp_path)
    (data := frame(7)).to_csv("panel.csv", index=False)
    given = "panel.csv --outcome y --unit u --time t --treatment on --out out --no-plots"
    if as_array:
        for name in ("y", "on"):
            np.save(name, data[name].to_numpy().reshape(40, 10))
        given = "y.npy --treatment on.npy --out out"
    main(f"fit {given} --sensitivity 0 1 --by event --events 0 1 --balanced --json".split())
    expected = pg.estimate(data, "y", "u", "t", treatment="on").sensitivity([0, 1], (0, 1))
    found = json.loads(capsys.readouterr().out)
    pd.testing.assert_frame_equal(pd.DataFrame(found["sensitivity"]), expected, check_dtype=False)
    pd.testing.assert_frame_equal(pd.read_csv("out/sensitivity.csv"), expected, check_dtype=False)
    assert "breakdown value" in (tmp_path / "out" / "summary.txt").read_text()


@pytest.mark.filterwarnings("ignore::panelgpu.InfluenceWarning")
def test_the_summary_names_a_unit_that_dominates():
    data = frame(7)
    data.loc[(data["u"] == 3) & (data["on"] == 1), "y"] += np.array([20.0, 21.0, 22.0])
    with pytest.warns(pg.PanelWarning):
        found = pg.estimate(
            data.assign(u="shop " + data["u"].astype(str)), "y", "u", "t", treatment="on"
        )
        found.att()
    assert "shop 3 alone" in " ".join(found.summary().split())
    assert any("unit shop 3 alone makes up" in note for note in found.to_dict()["notes"])


def test_the_event_study_can_be_balanced():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = result().plot_event_study(figure.subplots(), events=(0, 2), balanced=True)
    ends = np.array(ax.collections[1].get_segments())[:, :, 1]
    expected = result().att("event", events=(0, 2), balanced=True)
    np.testing.assert_allclose(ends, expected[["lower", "upper"]])
