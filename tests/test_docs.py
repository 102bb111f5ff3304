"""The code in the README and the docs runs, and their links lead somewhere."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from panelgpu import _arrays
from panelgpu._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_the_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {}
    for block in blocks(name, "python"):
        exec(compile(block, name, "exec"), namespace)
    if name == "tutorial.md":
        assert namespace["result"].rank == 0
        assert namespace["result"].att().p_value[0] > 0.05
        assert main(shlex.split(blocks(name, "sh")[0])[1:]) == 0
        assert (tmp_path / "results" / "event_study.png").exists()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[name].read_text("utf-8")):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_docstring_examples():
    results = doctest.testmod(_arrays)
    assert results.attempted
    assert not results.failed
