"""Downloads from the World Bank, Eurostat and Our World in Data, with an adoption file."""

import csv
import gzip
import io
import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelgpu
from tests.support.public import public_file


def lines(rows, end="\r\n", **options):
    csv.writer(text := io.StringIO(), lineterminator=end, **options).writerows(rows)
    return text.getvalue()


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def shown(values, missing, end=""):
    return [missing if np.isnan(value) else f"{value}{end}" for value in values]


def world_bank(wide):
    top = [["Data Source", "World Development Indicators"], ["Last Updated Date", "2024-06-28"]]
    rows = [["Country Name", "Country Code", "Indicator Name", "Indicator Code", *wide.columns]]
    rows += [
        [u, u[:3].upper(), "Sales, total", "SA.LES", *shown(y, "")] for u, y in wide.iterrows()
    ]
    text = lines(top, ",\r\n\r\n", quoting=csv.QUOTE_ALL) + lines(
        rows, ",\r\n", quoting=csv.QUOTE_ALL
    )
    members = {"Metadata_Country_API_SA.csv": "a,b", "API_SA.csv": "\ufeff" + text}
    return zipped(**members), "--wide --unit 'Country Name'"


def _databank(rows):
    notes = [
        "",
        "",
        "",
        "Data from database: World Development Indicators",
        "Last Updated: 06/28/2024",
    ]
    return lines(rows + [[note] + [""] * (len(rows[0]) - 1) for note in notes]).encode()


def databank_wide(wide):
    rows = [["Country Name", "Country Code", "Series Name", "Series Code"]]
    rows[0] += [f"{year} [YR{year}]" for year in wide.columns]
    for series, shift in (("SA.LES", 1), ("OTHER", -1)):
        rows += [[u, u[:3], "Sales", series, *shown(y * shift, "..")] for u, y in wide.iterrows()]
    return _databank(rows), "--wide --unit 'Country Name' --where 'Series Code=SA.LES'"


def databank_long(wide):
    rows = [["Country Name", "Country Code", "Time", "Time Code", "Sales [SA.LES]"]]
    for u, y in wide.iterrows():
        rows += [
            [u, u[:3], t, f"YR{t}", cell] for t, cell in zip(y.index, shown(y, ".."), strict=True)
        ]
    return _databank(rows), "--unit 'Country Name' --time Time --outcome 'Sales [SA.LES]'"


def eurostat_tsv(wide):
    rows = [["freq,unit,geo\\TIME_PERIOD", *(f"{year} " for year in wide.columns)]]
    for measure, shift in (("NR", -1), ("PC", 1)):
        for u, y in wide.iterrows():
            cells = shown(y * shift, ": ", " ")
            rows.append([f"A,{measure},{u}", cells[0] + "c", *cells[1:-1], cells[-1] + "ep"])
    return gzip.compress(lines(rows, delimiter="\t").encode()), "--wide --unit geo --where unit=PC"


def eurostat_sdmx(wide):
    rows = [["DATAFLOW", "LAST UPDATE", "freq", "geo", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG"]]
    for u, y in wide.iterrows():
        for t, cell in zip(y.index, shown(y, ""), strict=True):
            flag = "ep" if t == y.index[-1] else ""
            rows.append(["ESTAT:SALES(1.0)", "28/06/24 23:00:00", "A", u, t, cell, flag])
    return lines(rows).encode(), "--unit geo --time TIME_PERIOD --outcome OBS_VALUE"


def our_world_in_data(wide):
    rows = [["Entity", "Code", "Year", "Sales, per person"]]
    for u, y in wide.iterrows():
        rows += [[u, u[:3] * (u != "World"), t, value] for t, value in y.dropna().items()]
    members = {"sales.metadata.json": "{}", "sales.csv": lines(rows, "\n"), "readme.md": "#"}
    return zipped(**members), "--unit Entity --time Year --outcome 'Sales, per person'"


LAYOUTS = [world_bank, databank_wide, databank_long, eurostat_tsv, eurostat_sdmx, our_world_in_data]


@pytest.fixture
def download(run):
    """Publish a units-by-years table, with an empty year and a World row, and fit it."""

    def download(layout, wide, dates, more="--exclude World"):
        wide = wide.reindex(columns=[wide.columns[0] - 1, *wide.columns])
        wide.loc["World"] = wide.sum(min_count=1)
        content, flags = layout(wide)
        Path("download").write_bytes(content)
        Path("dates.csv").write_text(lines([["country", "year"], *dates.items()]))
        return run("fit download --adoption-file dates.csv --json", *shlex.split(f"{flags} {more}"))

    return download


@pytest.fixture
def simulated(table):
    wide = table.pivot(index="u", columns="t", values="y").rename(index="Land {}".format)
    return wide, {f"Land {u}": g for u, g in table.groupby("u")["g"].first().items() if g}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_download_gives_what_the_clean_table_does(download, table, simulated, layout):
    done = download(layout, *simulated, "--exclude World --rank 1")
    assert done.code == 0, done.err
    facts = json.loads(done.out)
    clean = panelgpu.estimate(table, "y", "u", "t", treatment="d", rank=1).to_dict()
    assert facts["att"] == pytest.approx(clean["att"])
    assert facts["design"]["n_units"] == 40
    assert "Last Updated" not in done.out
    assert ("40 with 'ep' (estimated, provisional)" in done.err) == ("eurostat" in layout.__name__)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_proposition_99_in_each_layout(download, layout):
    wide = pd.read_csv(public_file("prop99")).pivot(
        index="State", columns="Year", values="PacksPerCapita"
    )
    done = download(layout, wide, {"California": 1989})
    assert json.loads(done.out)["att"]["estimate"] == pytest.approx(-15.8, abs=0.05)


def test_an_aggregate_left_among_the_units_is_pointed_out(download, simulated):
    assert "count as units: 'World'" in download(our_world_in_data, *simulated, "--rank 1").err


@pytest.mark.parametrize(
    ("layout", "remedy"),
    [
        (eurostat_tsv, "unit is NR, PC. Choose one, as in --where unit=NR"),
        (databank_wide, "--where"),
    ],
)
def test_several_series_need_a_choice(download, simulated, layout, remedy):
    def unchosen(wide):
        content, flags = layout(wide)
        return content, flags.partition("--where")[0]

    done = download(unchosen, *simulated)
    assert done.code == 1
    assert remedy in done.err
