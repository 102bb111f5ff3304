import json

import pandas as pd
import pytest

import panelgpu as pg

COLUMNS = "panel.csv --outcome y --unit u --time t"
POWER, BACKTEST = f"power {COLUMNS} --treatment d", f"backtest {COLUMNS} --draws 2"


@pytest.fixture
def never(table):
    return table.u[table.g == 0].unique().tolist()


def rows(done):
    assert done.code == 0, done.err
    return pd.DataFrame(json.loads(done.out)["rows"])


def test_help_lists_the_studies(run):
    assert "{fit,power,backtest,check}" in run("--help").out
    assert "--n-treated" in run("power --help").out
    assert "--modes" in run("backtest --help").out


@pytest.mark.filterwarnings("ignore::panelgpu.ExtrapolationWarning")
def test_power_is_the_library_s(run, table, never):
    table.assign(c=table.w // 4).to_csv("panel.csv", index=False)
    flags = "--periods 2,3 --method blend --weights w --cluster c --power 0.9 --alpha 0.1 --json"
    got = rows(run(f"{POWER} {flags} --treated {never[0]},{never[1]}"))
    keywords = {"method": "blend", "weights": "w", "cluster": "c", "power": 0.9, "alpha": 0.1}
    table = table[table.g == 0].assign(c=table.w // 4)
    wanted = pg.power(table, "y", "u", "t", treated=never[:2], periods=[2, 3], **keywords)
    assert got.mde.tolist() == pytest.approx(wanted.mde.tolist())
    assert got.treated[0] == never[:2]


def test_a_search_writes_its_table_and_plot(run, table, never, tmp_path):
    table.replace({"u": {never[0]: "=A, B"}}).to_csv("panel.csv", index=False)
    done = run(f"{POWER} --periods 2 --n-treated 1 --csv p.csv --plot p.png --eligible", "=A, B")
    assert "the best of 1 set," in done.out
    assert pd.read_csv("p.csv").treated.tolist() == ["'=A, B"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["p.csv", "p.png", "panel.csv"]


def test_backtest_is_the_library_s_from_long_and_wide_files(run, table):
    table["c"] = table.w // 4
    table.to_csv("panel.csv", index=False)
    flags = "--modes dip --estimators factor --seed 3 --cluster c"
    keywords = {"modes": "dip", "estimators": "factor", "seed": 3, "cluster": "c", "draws": 2}
    wanted = pg.backtest(table, "y", "u", "t", adoption="g", **keywords)
    pd.testing.assert_frame_equal(rows(run(f"{BACKTEST} --adoption g {flags} --json")), wanted)
    table[table.g == 0].pivot(index=["u", "c"], columns="t", values="y").to_csv("wide.csv")
    text = run(f"backtest wide.csv --wide --unit u --draws 2 {flags}").out
    assert "28 untreated units, 12 periods." in text
    assert f"{wanted.rmse[0]:.4g}" in text


@pytest.mark.parametrize(
    ("command", "message", "code"),
    [
        (f"{POWER} --periods 2", "--treated --n-treated", 2),
        (f"{POWER} --periods 0 --n-treated 1", "1 or more", 2),
        (f"{POWER} --periods 2 --n-treated 99", "--n-treated 99 is more", 1),
        (f"{POWER} --periods 2 --treated Oz", "--treated names 'Oz'", 1),
        (f"{POWER} --periods 2 --n-treated 1 --plot p.txt", "must end in", 2),
        (f"{BACKTEST} --csv ./panel.csv", "already an input", 2),
        (f"{BACKTEST} --csv no/such.csv", "does not exist", 2),
        (f"{BACKTEST} --csv .", "not a file", 2),
        (f"{BACKTEST} --mode dip", "did you mean --modes?", 2),
        ("backtest panel.csv --unit u", "needs --outcome, --time", 2),
    ],
)
def test_bad_input(run, table, command, message, code):
    assert run(command).failed(message, code)
