"""The manual's code runs and prints what it shows, its links hold, and its figures stand once."""

import doctest
import re
import shlex

import pytest

from bench.headline import measured_rows
from bench.markdown import publish_rows, read_table
from panelgpu import _arrays
from panelgpu._cli.main import main
from tests.support.manual import CODE, PAGES, ROOT, TABLES, run

TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}
NUMBER = re.compile(r"-?\d[\d,]*\.?(\d*)")


def each(pages):
    return pytest.mark.parametrize(
        "page", pages, ids=lambda page: page.relative_to(ROOT).as_posix()
    )


def words(text):
    return NUMBER.sub("0", text).split()


def assert_same_output(printed, shown):
    """The last digit of a number may round the other way on another machine."""
    remedy = f"Run `python -m tests.support.manual`. The code prints:\n{printed}"
    assert words(printed) == words(shown), remedy
    for ours, theirs in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        first, second = (float(x[0].replace(",", "")) for x in (ours, theirs))
        assert abs(first - second) < 1.5 * 10 ** -max(len(ours[1]), len(theirs[1])), remedy


@each([page for page in PAGES if CODE.search(TEXTS[page])])
def test_the_code_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed in run(page):
        assert_same_output(printed, block["output"] or "")
    if page.name == "tutorial.md":
        command = re.search(r"```sh\n(.*?)```", TEXTS[page], re.S)[1].replace("\\\n", "")
        assert main(shlex.split(command)[1:]) == 0
        assert (tmp_path / "results" / "event_study.png").exists()


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", x.lower().replace(" ", "-")) for x in headings]


def test_each_measured_table_stands_once():
    included = re.findall(r"^\[Table: .*\]\(tables/(.*)\)$", "\n".join(TEXTS.values()), re.M)
    assert sorted(included) == sorted(path.name for path in TABLES.iterdir())


def test_the_headline_figures_are_the_benchmarks():
    shown = {row[0]: row[-4:] for row in read_table(ROOT / "README.md")}
    for name, figures in measured_rows().items():
        assert any(figures)
        assert shown[name] == figures, "Run `python -m bench.headline`."


def test_a_part_of_a_benchmark_replaces_only_its_own_rows(tmp_path):
    header = ["panel", "method", "error"]
    publish_rows(tmp_path, "t", "First:", header, [["a", "x", 1], ["a", "y", ""]], keys=2)
    publish_rows(tmp_path, "t", "Second:", header, [["b", "x", 3], ["a", "x", 4]], keys=2)
    rows = [["a", "x", "4"], ["a", "y", ""], ["b", "x", "3"]]
    assert read_table(tmp_path / "t.md") == [header, *rows]
    publish_rows(tmp_path, "t", "Third:", ["panel", "time"], [["c", 5]])
    assert read_table(tmp_path / "t.md") == [["panel", "time"], ["c", "5"]]


def test_the_method_names_what_the_source_defines():
    paths = list((ROOT / "panelgpu").rglob("*.py"))
    source = "\n".join(path.read_text(encoding="utf-8") for path in paths)
    defined = set(re.findall(r"(?m)^\s*(?:def |class |self\.|(?=\w+: ))(\w+)", source))
    defined |= {path.stem for path in paths}
    names = re.findall(r"`([\w.]+)`", TEXTS[ROOT / "docs" / "method.md"])
    assert len(names) > 40
    assert [name for name in names if not defined.issuperset(name.split("."))] == []


def test_docstring_examples():
    results = doctest.testmod(_arrays)
    assert results.attempted
    assert not results.failed
