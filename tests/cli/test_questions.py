"""The flags for the model, for averages and for checks give what the Python keywords give."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgpu as pg

pytestmark = pytest.mark.filterwarnings("ignore::panelgpu.PanelWarning")

TABLE = "fit panel.csv --outcome y --unit u --time t --treatment d --rank 1"
ARRAY = "fit y.npy --adoption adoption.npy --rank 1"
NUMBERS = ["estimate", "std_error", "lower", "upper", "n_cells"]


@pytest.fixture
def panel(table, planted, tmp_path):
    """The planted panel with groups and a trait, as a table and as arrays."""
    row = table.u.astype(int)
    table = table.assign(
        y=table.y + 50,
        region=np.array(["NA", "EU", "Asia"])[row % 3],
        state=row // 2,
        size=np.cos(row),
    )
    table.to_csv(tmp_path / "panel.csv", index=False)
    np.save(tmp_path / "y.npy", planted[0] + 50)
    np.save(tmp_path / "adoption.npy", planted[1])
    units = table.groupby("u").first()
    units.region.to_csv(tmp_path / "region.txt", index=False)
    for name in ("state", "size"):
        np.save(tmp_path / f"{name}.npy", units[name])
    return table


def estimate(panel, **options):
    return pg.estimate(panel, "y", "u", "t", treatment="d", rank=1, **options)


def facts_of(done):
    assert done.code == 0, done.err
    return json.loads(done.out)


@pytest.mark.parametrize(
    ("command", "ending"), [(TABLE, ""), (ARRAY, ".npy")], ids=["table", "array"]
)
def test_the_model_and_the_checks(run, panel, command, ending):
    flags = f"--method blend --cluster state{ending} --unit-covariates size{ending}"
    facts = facts_of(run(f"{command} {flags} --pretrend-periods 2 --compare --json"))
    result = estimate(panel, method="blend", cluster="state", unit_covariates=["size"])
    assert_allclose(pd.DataFrame([facts["att"]])[NUMBERS], result.att()[NUMBERS])
    assert_allclose(facts["pretrend"]["p_value"], result.pretrend(2).p_value)
    pd.testing.assert_frame_equal(pd.DataFrame(facts["compare"]), result.compare())


@pytest.mark.parametrize(
    ("for_table", "for_array", "keywords"),
    [
        ("--by region", "--by region.txt", {"by": "region"}),
        ("--by state --total", "--by state.npy --total", {"by": "state", "total": True}),
        (
            "--by event,region --versus NA",
            "--by event region.txt --versus NA",
            {"by": ["event", "region"], "versus": "NA"},
        ),
        ("--by cohort --versus 2009", "--by cohort --versus 9", {"by": "cohort", "versus": 2009}),
        ("--by cohort --versus 2009", "--by cohort --versus +9", {"by": "cohort", "versus": 2009}),
        ("--events -1 1", "--events=-1..1", {"events": (-1, 1)}),
        ("--periods 2010..", "--periods 10:", {"periods": (2010, None)}),
        (
            "--periods 2008 --relative",
            "--periods 8 --relative",
            {"periods": (2008, 2008), "relative": True},
        ),
        ("--cumulative", "--cumulative", {"by": "event", "cumulative": True}),
        ("--simultaneous", "--simultaneous", {"by": "event", "simultaneous": True}),
    ],
)
def test_averages(run, panel, for_table, for_array, keywords):
    expected = estimate(panel, anticipation=1).att(**keywords)
    for command in (f"{TABLE} {for_table}", f"{ARRAY} {for_array}"):
        found = pd.DataFrame(facts_of(run(f"{command} --anticipation 1 --json"))["averages"])
        if "cohort" in found and command.startswith(ARRAY):
            found["cohort"] += 2000
        assert found.to_dict("list").keys() == expected.to_dict("list").keys()
        assert_allclose(found[NUMBERS], expected[NUMBERS])
        for name in found.columns[:-6]:
            assert list(map(str, found[name])) == list(map(str, expected[name]))


@pytest.mark.parametrize("hole", [False, True])
def test_an_arrays_summary_has_the_levels_and_the_other_story(run, panel, planted, hole):
    adoption = planted[1]
    # Adopters were unusually high by chance, and fall back.
    rng = np.random.default_rng(1)
    outcome = 50 + rng.normal(size=(40, 12)) + 3.0 * (np.arange(12) < adoption[:, None] % 12)
    if hole:
        outcome[adoption.argmin(), -1] = np.nan
    np.save("y.npy", outcome)
    np.save("w.npy", weights := 1.0 + np.arange(40) % 2)
    done = run(f"{ARRAY} --weights w.npy --no-weight-trend --out out")
    facts = json.loads(Path("out/summary.json").read_text())
    fit = pg.staggered(outcome, adoption, 1, fixed_effects=True, se="placebo")
    assert facts["depends_on_assumptions"] is True
    assert "depends on why units were treated" in done.out
    assert_allclose(facts["total"]["upper"], fit.att(weights=weights, total=True).upper)
    assert_allclose(facts["lift"]["estimate"], fit.att(weights=weights, relative=True).estimate)


def test_treatment_that_ends(run, panel):
    ended = (panel.d == 1) & (panel.t >= 2010)
    panel.assign(d=panel.d * ~ended, y=panel.y + 1.5 * ended).to_csv("panel.csv")
    done = run(f"{TABLE} --reversals while_on --no-plots --out out")
    facts, later = (
        json.loads(Path("out/summary.json").read_text()),
        pd.read_csv("out/carryover.csv"),
    )
    assert_allclose(facts["att"]["estimate"], -2, atol=0.1)
    assert_allclose(later[["since_exit", "estimate"]], [[0, -0.5], [1, -0.5]], atol=0.1)
    assert_allclose(pd.DataFrame(facts["carryover_by_exit"]), later)
    assert "since_exit" in done.out


def test_the_terminal_shows_the_tables(run, panel):
    lines = run(f"{TABLE} --by region --relative --compare").out.splitlines()
    lift = estimate(panel).att("region", relative=True).set_index("region").estimate
    (shown,) = (line.split()[1] for line in lines if line.startswith("EU "))
    assert float(shown.removesuffix("%")) == pytest.approx(100 * lift["EU"], abs=1e-3)
    assert lines[-1].startswith("blend_no_fixed_effects")
    assert max(map(len, lines)) <= 80


def test_extras_are_written_when_asked_and_removed_when_not(run, panel):
    pytest.importorskip("matplotlib")
    assert run(f"{TABLE} --by region --compare --pre-fit --all-plots --out out").code == 0
    result, before = estimate(panel), {path.name for path in Path("out").iterdir()}
    for name, frame in {
        "averages": result.att("region"),
        "compare": result.compare(),
        "pre_fit": result.pre_fit(),
        "pre_fit_by_unit": result.pre_fit("unit"),
        "control_weights": result.control_weights().reset_index(),
        "period_weights": result.period_weights().reset_index(),
    }.items():
        found = pd.read_csv(f"out/{name}.csv", dtype={"u": str}, keep_default_na=False)
        pd.testing.assert_frame_equal(found, frame, check_dtype=False)
    assert run(f"{TABLE} --out out").code == 0
    assert before - {path.name for path in Path("out").iterdir()} == {
        *("averages.csv", "compare.csv", "pre_fit.csv"),
        *(f"{name}.png" for name in ("gap", "paths", "weights", "cumulative", "compare")),
    }


def test_an_arrays_weights_are_the_tables(run, panel):
    assert run(f"{ARRAY} --method blend --out out").code == 0
    result = estimate(panel, method="blend")
    for name in ("control_weights", "period_weights"):
        assert_allclose(pd.read_csv(f"out/{name}.csv").weight, getattr(result, name)(), atol=1e-9)


def test_groups_and_traits_in_a_wide_file(run, panel):
    panel = panel.assign(region=panel.region.replace("NA", "America"))
    keys = ["u", "g", "region", "state"]
    panel.pivot(index=keys, columns="t", values="y").reset_index().to_csv("wide.csv", index=False)
    flags = "--cluster state --by state --unit-covariates region --json"
    facts = facts_of(run(f"fit wide.csv --wide --unit u --adoption g --rank 1 {flags}"))
    expected = estimate(panel, cluster="state", unit_covariates=["region"]).att("state")
    pd.testing.assert_frame_equal(pd.DataFrame(facts["averages"]), expected, check_dtype=False)


def test_value_labels_name_the_groups_in_their_order(run, panel):
    order = ["NA", "EU", "Asia"]
    panel.assign(region=pd.Categorical(panel.region, order)).to_stata("panel.dta")
    facts = facts_of(run(f"{TABLE.replace('csv', 'dta')} --by region --json"))
    assert [row["region"] for row in facts["averages"]] == order


def test_cells_without_a_label_are_reported(run, panel):
    panel.assign(state=panel.state.where(panel.g != 2007)).to_csv("panel.csv", na_rep="NA")
    np.save("state.npy", np.where(np.load("adoption.npy") == 7, np.nan, 1))
    for done in (run(f"{TABLE} --by state"), run(f"{ARRAY} --by state.npy")):
        assert done.code == 0
        assert "6 units" in done.err


@pytest.mark.parametrize(
    ("command", "text", "code"),
    [
        (f"{TABLE} --versus EU", "give --by as well", 2),
        (f"{TABLE} --cluster state --se homoskedastic", "leave --se out", 2),
        (f"{TABLE} --events 3 1", "3 comes after 1", 2),
        (f"{TABLE} --events 1 2 3", "the first and the last", 2),
        (f"{TABLE} --pre-fit", "needs --out", 2),
        (f"{TABLE} --unit-covariates y", "more than once", 2),
        (f"{TABLE} --by regoin", "Did you mean 'region'", 1),
        (f"{TABLE} --periods 1990 1991", "--periods 1990..1991 holds no", 1),
        (f"{TABLE} --pretrend-periods 9", "fewer periods", 1),
        (f"{ARRAY} --pretrend-periods 9", "fewer periods", 1),
        (f"{ARRAY} --by region", "no file region", 2),
        (f"{ARRAY} --by region.txt --versus US", "Asia, EU, NA", 1),
        (f"{ARRAY} --by cohort --versus May", "whole numbers", 2),
        (f"{ARRAY} --periods May", "whole numbers", 2),
        (f"{ARRAY} --events -1 2", "begins before", 1),
        (f"{ARRAY} --cluster y.npy", "one value for each", 1),
    ],
)
def test_refusals(run, panel, command, text, code):
    done = run(command)
    assert done.failed(text, code), done
