"""Tables of results carry the right numbers under the user's labels."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

import panelgpu as pg
from panelgpu._errors import DroppedDataWarning, PanelError, RankWarning
from panelgpu._report import frames

FIELDS = ["estimate", "std_error", "lower", "upper", "p_value", "n_cells"]
quick = settings(max_examples=8, deadline=None, derandomize=True)


def test_importing_the_package_loads_no_table_library():
    code = (
        "import sys, panelgpu; panelgpu.estimate;"
        "assert not {'pandas', 'narwhals', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_cells_recover_the_planted_mean(simulate, fit, monkeypatch):
    monkeypatch.setattr(frames, "_CHUNK_CELLS", 36)
    table = simulate(noise=1e-6)
    cells = fit(table.sample(frac=1, random_state=0)).cells()
    treated = table[table.d == 1]
    assert cells.columns.tolist() == [
        *("u", "t", "event", "observed", "counterfactual", "effect"),
        *("std_error", "lower", "upper", "p_value", "significant"),
    ]
    assert cells.u.tolist() == treated.u.tolist()
    assert cells.t.tolist() == treated.t.tolist()
    assert cells.event.tolist() == (treated.t - treated.g).tolist()
    assert cells.observed.tolist() == treated.y.tolist()
    assert_allclose(cells.counterfactual, treated["mean"], atol=1e-4)
    assert_allclose(cells[["effect", "lower", "upper"]], 2, atol=1e-4)


def test_rank_zero_is_difference_in_differences(simulate, fit):
    table = simulate([6] * 3 + [99] * 7)
    means = table.groupby([table.g.notna(), table.t >= 2006]).y.mean()
    did = means[True, True] - means[True, False] - means[False, True] + means[False, False]
    att = fit(table, rank=0).att()
    assert att.columns.tolist() == FIELDS
    assert_allclose(att.estimate, [did])


def test_tables_and_arrays_agree(simulate, fit):
    table = simulate()
    outcome = table.pivot(index="u", columns="t", values="y").to_numpy()
    adoption = table.groupby("u").g.first().fillna(np.inf).to_numpy() - 2000
    arrays = pg.staggered(outcome, adoption, rank=1, fixed_effects=True, se="placebo").att()
    for options in ({}, {"adoption": "g"}):
        assert_allclose(fit(table, **options).att().iloc[0], [getattr(arrays, f) for f in FIELDS])


def awkward(table):
    """Period 2006 has no control, one treated outcome is missing, and so is a control's."""
    table = table[(table.t != 2006) | (table.d == 1)].copy()
    table.loc[(table.t == 2008) & table.u.isin(["u00", "u20"]), "y"] = np.nan
    return table


@pytest.mark.filterwarnings("ignore::panelgpu.DroppedDataWarning")
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("anticipation", [0, 1])
@pytest.mark.parametrize("damage", [lambda table: table, awkward])
def test_averages_are_means_of_the_cells(simulate, fit, damage, anticipation, weights):
    table = damage(simulate([6, 6, 7, 7, 8, 9, 12] + [99] * 17))
    result = fit(table, adoption="g", anticipation=anticipation, weights=weights)
    cells = result.cells().merge(table, on=["u", "t"]).dropna(subset="effect")
    assert cells.event.tolist() == (cells.t - cells.g).tolist()
    assert cells.event.min() == -anticipation
    cells["w"] = cells.w if weights else 1.0
    cells["product"] = cells.w * cells.effect
    for by, key in {"event": "event", "period": "t", "cohort": "g", "unit": "u"}.items():
        sums, att = cells.groupby(key)[["product", "w"]].sum(), result.att(by)
        assert att.columns.tolist() == [by, *FIELDS]
        assert att[by].tolist() == sums.index.tolist()
        assert att.n_cells.tolist() == cells.groupby(key).size().tolist()
        assert_allclose(att.estimate, sums["product"] / sums.w)
        assert_allclose(result.att(by, total=True).estimate, sums["product"])


def test_weights_can_change_after_the_fit(simulate, fit):
    table = simulate()
    plain, weighted = fit(table), fit(table, weights="w")
    table["w"] = 0.0
    pd.testing.assert_frame_equal(plain.att(weights="w"), weighted.att())
    pd.testing.assert_frame_equal(weighted.att(weights=None), plain.att())
    only = dict.fromkeys(table.u, 0.0) | {"u05": 3.0}
    assert_allclose(plain.att(weights=only).estimate, plain.att("unit").estimate[5])


def test_significance_is_benjamini_hochberg(simulate, fit):
    result = fit(simulate(noise=0.7))
    cells = result.cells(0.1)
    expected = false_discovery_control(cells.p_value) <= 0.1
    assert 0 < expected.sum() < len(cells)
    assert cells.significant.tolist() == expected.tolist()
    counts = (cells.significant & (cells.effect > 0)).groupby(cells.t).sum()
    assert result.significant(0.1).set_index("period").n_positive.to_dict() == counts.to_dict()


def test_clashing_column_names_give_way(simulate, fit):
    table = simulate().rename(columns={"u": "effect", "t": "event"})
    cells = fit(table, unit="effect", time="event").cells()
    assert cells.columns[:3].tolist() == ["unit_effect", "period_event", "event"]
    assert cells.effect.mean() == pytest.approx(2, abs=0.2)


def test_slopes_come_in_the_order_given(simulate, fit):
    table = simulate().assign(a=np.random.default_rng(1).normal(size=24 * 12))
    table["y"] += 3 * table.w - table.a
    slopes = fit(table, covariates=["w", "a"]).coefficients
    assert slopes.index.tolist() == ["w", "a"]
    assert_allclose(slopes, [3, -1], atol=0.05)
    assert fit(simulate()).coefficients.empty
    with pytest.raises(PanelError, match="trend"):
        fit(table.assign(trend=table.t), covariates="trend")


def test_the_pretrend_check_finds_anticipation_until_it_is_allowed_for(simulate, fit):
    table = simulate()
    table.loc[table.t == table.g - 1, "y"] += 2
    assert fit(table).pretrend(2).p_value < 0.001
    check = fit(table, anticipation=1).pretrend(2)
    assert check.effects.event.tolist() == [-3, -2]
    assert_allclose(check.effects.estimate, 0, atol=0.3)


def test_no_never_treated_unit_gives_no_late_effects(simulate, fit):
    with pytest.warns(DroppedDataWarning, match="2009, 2010, 2011"):
        result = fit(simulate([6] * 6 + [9] * 12))
    assert result.att("period").period.tolist() == [2006, 2007, 2008]
    assert result.att().estimate[0] == pytest.approx(2, abs=0.3)


def test_a_short_cohort_has_its_rank_capped(simulate, fit):
    with pytest.warns(RankWarning):
        result = fit(simulate([1, 6, 6] + [99] * 15))
    assert result.to_dict()["capped"]["cohorts"] == [{"cohort": 2001, "rank": 0}]
    assert np.isfinite(result.cells()[["effect", "std_error"]]).all(axis=None)


def test_unknown_grouping_is_refused(simulate, fit):
    with pytest.raises(PanelError, match="'event', 'period', 'cohort', 'unit'"):
        fit(simulate()).att("year")


def test_a_result_survives_pickling(simulate, fit):
    result = fit(simulate())
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def with_holes(table, seed, share):
    rng = np.random.default_rng(seed)
    return table[(table.d == 1) | (table.t < 2002) | (rng.random(len(table)) >= share)]


@quick
@given(st.integers(0, 999), st.sampled_from([0, 0.1]), st.permutations(range(24)))
def test_row_order_and_names_do_not_matter(simulate, fit, seed, share, names):
    table = with_holes(simulate(seed=seed), seed, share)
    result = fit(table, rank="auto")
    shuffled = table.sample(frac=1, random_state=seed)
    pd.testing.assert_frame_equal(
        fit(shuffled, rank="auto").cells(), result.cells(), check_exact=True
    )
    renamed = shuffled.assign(u=[names[int(u[1:])] for u in shuffled.u], t=shuffled.t.astype(str))
    assert_allclose(fit(renamed, rank="auto").att("event"), result.att("event"), 1e-5, 1e-9)


@quick
@given(st.integers(0, 999), st.sampled_from([0, 0.1]), st.sampled_from([-3, 1e-9, 1e9]))
@pytest.mark.filterwarnings("ignore:The table has .* absent row")
def test_results_follow_a_rescaling(simulate, fit, seed, share, scale):
    table = with_holes(simulate(seed=seed), seed, share)
    att = fit(table, rank="auto").att("event")
    scaled = fit(table.assign(y=scale * (table.y + 50)), rank="auto").att("event")
    assert_allclose(scaled.estimate, scale * att.estimate, rtol=1e-5)
    assert_allclose(scaled.std_error, abs(scale) * att.std_error, rtol=1e-5)


@quick
@given(st.integers(0, 999), st.sampled_from([0, 0.1]), st.sampled_from([None, "w"]))
def test_treated_outcomes_move_no_counterfactual(simulate, fit, seed, share, covariates):
    table = with_holes(simulate(seed=seed), seed, share)
    changed = table.assign(y=table.y + 1e6 * table.d * table.w)
    before, after = (fit(t, rank="auto", covariates=covariates).cells() for t in (table, changed))
    assert_allclose(after.counterfactual, before.counterfactual, rtol=1e-12)
    assert_allclose(after.std_error, before.std_error, rtol=1e-12)


def test_the_pretrend_check_prints_as_a_table(simulate, fit):
    check = fit(simulate()).pretrend(2)
    title, heading, *rows, test = repr(check).splitlines()
    assert "8 treated units" in title
    assert heading.split()[:2] == ["event", "Estimate"]
    assert [row.split("  ")[0] for row in rows] == ["-2", "-1", "Mean of last 2"]
    assert float(rows[0].split()[1]) == pytest.approx(check.effects.estimate[0], abs=1e-3)
    assert f"{check.p_value:.3f}" in test
