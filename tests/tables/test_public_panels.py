"""Public panels run as they are, and land near their published figures."""

import numpy as np
import pytest

import panelgpu as pg
from bench import weighted
from panelgpu._errors import AlwaysTreatedWarning, DroppedDataWarning, PanelError
from tests.support.public import public_file


def test_prop99_difference_in_differences(public_table):
    table = public_table("prop99")
    result = pg.estimate(table, "PacksPerCapita", "State", "Year", treatment="treated", rank=0)
    assert result.att().estimate[0] == pytest.approx(-27.349, abs=1e-3)


def test_castle_by_treatment_and_by_adoption(public_table):
    table = public_table("castle")
    first, second = (
        pg.estimate(table, "l_homicide", "state", "year", **how).att()
        for how in ({"treatment": "treated"}, {"adoption": "effyear"})
    )
    assert first.equals(second)
    assert first.estimate[0] == pytest.approx(0.085, abs=0.04)


def test_simgsynth_slopes_and_att(public_table):
    table = public_table("simgsynth")
    result = pg.estimate(table, "Y", "id", "time", treatment="D", covariates=["X1", "X2"])
    assert result.rank == 2
    np.testing.assert_allclose(result.coefficients, [1, 3], atol=0.1)
    assert result.att().estimate[0] == pytest.approx(5.46, abs=0.3)


def test_turnout_with_covariates(public_table):
    result = pg.estimate(
        public_table("turnout"),
        *("turnout", "abb", "year"),
        treatment="policy_edr",
        covariates=["policy_mail_in", "policy_motor"],
        rank=2,
    )
    assert result.att().estimate[0] == pytest.approx(4.9, abs=0.5)


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")
def test_hh2019_sets_aside_the_always_treated(public_table):
    with pytest.warns(AlwaysTreatedWarning, match="283"):
        result = pg.estimate(
            public_table("hh2019"), "nat_rate_ord", "bfs", "year", treatment="indirect"
        )
    assert len(result.always_treated) == 283
    assert result.att().estimate[0] == pytest.approx(1.5, abs=0.3)


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")
def test_aca_county_with_population_weights(public_table):
    table = public_table("aca_county")
    with pytest.warns(DroppedDataWarning), pytest.warns(pg.WeightWarning):
        result = pg.estimate(
            table, "mortality", "county", "year", adoption="yaca", weights="population"
        )
    assert result.att("cohort").cohort.tolist() == [2014, 2015, 2016, 2019]
    cells = result.cells().dropna().merge(table, on=["county", "year"])
    expected = np.average(cells.effect, weights=cells.population)
    assert result.att().estimate[0] == pytest.approx(expected)
    assert result.dropped.filled_cells > 0
    assert "Pre-trend check  p " in result.summary()

    # The 2014 cohort's weighted difference-in-differences, on the complete counties.
    wide = table.pivot(index=["county", "yaca"], columns="year", values="mortality").dropna()
    change = wide.loc[:, 2014:].mean(axis=1) - wide.loc[:, :2013].mean(axis=1)
    county, adoption = (wide.index.get_level_values(level) for level in (0, 1))
    sizes = table.groupby("county").population.mean()[county].to_numpy()
    # Treated counties are larger, so the controls' change is fitted on log size and read at theirs.
    adopts, never = adoption == 2014, ~(adoption <= 2019)
    line = np.polyfit(np.log(sizes[never]), change[never], 1, w=np.sqrt(sizes[never]))
    gaps = change[adopts] - np.polyval(line, np.log(sizes[adopts]))
    direct = np.average(gaps, weights=sizes[adopts])
    first = result.att("cohort").iloc[0]
    assert first.lower < direct < first.upper
    assert first.std_error < 5


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")
@pytest.mark.parametrize("lean", [0, 1])
def test_population_weights_find_no_effect_among_aca_controls(lean):
    panel = weighted.read(public_file("aca_county"), *weighted.PUBLIC["aca_county"])
    (without, auto, _), coverage, _ = weighted.study(weighted.made_up(*panel, 20, lean))
    assert without < -10
    assert abs(auto) < 2
    assert np.all(coverage >= 0.9)


@pytest.mark.filterwarnings("ignore::panelgpu.RankWarning")
def test_gs2020_needs_the_option(public_table):
    columns = public_table("gs2020"), "general_sharetotal_A_all", "district_final", "cycle"
    with pytest.raises(PanelError, match=r"switches off again.*reversals='absorb'"):
        pg.estimate(*columns, treatment="cand_A_all")
    with pytest.warns(DroppedDataWarning):
        result = pg.estimate(*columns, treatment="cand_A_all", reversals="absorb")
    # Its one period before adoption is a spike, and it halves the average.
    with pytest.warns(pg.InfluenceWarning, match="MI13"):
        assert result.att().lower[0] > 0
    with pytest.warns(DroppedDataWarning):
        on = pg.estimate(*columns, treatment="cand_A_all", reversals="while_on")
    n_on, n_off = on.att().n_cells[0], on.carryover().n_cells.sum()
    assert n_on + n_off == result.att().n_cells[0]
    assert on.att().lower[0] > result.att().estimate[0]
    with pytest.warns(pg.InfluenceWarning, match="^After treatment ends: .* MI13"):
        assert f"leaves out {n_off:,} later cells" in " ".join(on.to_dict()["notes"])


def test_turnout_at_rank_two(public_table):
    table = public_table("turnout")
    att = pg.estimate(table, "turnout", "abb", "year", treatment="policy_edr", rank=2).att()
    assert att.estimate[0] == pytest.approx(5.13, abs=0.5)
    assert att.std_error[0] == pytest.approx(2.27, rel=0.25)
