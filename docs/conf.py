"""Sphinx settings for the site, which `bash ci/docs.sh` builds.

The pages are plain Markdown, so that they read on GitHub too. What only the site needs is added
here: the README as front page, the sidebar, the benchmarks' tables, and the API entries.
"""

import inspect
import re
from pathlib import Path
from types import ModuleType

from sphinx.application import Sphinx

import panelgpu

DOCS = Path(__file__).parent

project = "panelgpu"
author = "the panelgpu developers"
copyright = f"2026, {author}"
release = panelgpu.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so formulas need no network
]
source_suffix = {".md": "markdown"}
exclude_patterns = ["evidence/tables"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_fence_as_directive = ["math"]  # GitHub's other way to display a formula
# As on GitHub, "$5 or $10" is money.
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_dmath_double_inline = True
smartquotes_action = "D"  # dashes only: a quoted word is often a Python string

default_role = "py:obj"  # a name in single backquotes links to its entry, if it has one
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autosummary_generate = False
napoleon_google_docstring = False
# One docstring entry may describe several parameters or attributes, as in "rows, cols".
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
python_display_short_literal_types = True
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False


def _front_page() -> str:
    """The README, whose table of pages gives the sidebar's parts, their order and their titles."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    trees = []
    for part, links in re.findall(r"^\| (\w+) \| (\[.*)", readme, re.MULTILINE):
        pages = [f"{x} <{page}>" for x, page in re.findall(r"\[(.*?)\]\(docs/(.*?)\.md\)", links)]
        trees += ["```{toctree}", ":hidden:", f":caption: {part}", "", *pages, "```"]
    # Its links start from the folder above.
    readme = re.sub(r"\]\((?!#|\w+:)", "](../", readme).replace("](../docs/", "](")
    return "\n".join([readme, *trees])


def _kind(thing: object) -> tuple[str, str]:
    """A public object's section, and the directive that documents it."""
    if not inspect.isclass(thing):
        return ("Functions", "autofunction") if inspect.isroutine(thing) else ("Other", "autodata")
    if issubclass(thing, Exception):
        return "Errors and warnings", "autoexception"
    return "Classes", "autoclass"


_FIRST = {"estimate", "Result"}  # what most readers look for
_OPTIONS = {
    "autoclass": [":members:", ":inherited-members: object, tuple"],
    "autoexception": [":show-inheritance:"],
}


def _section(title: str, module: ModuleType, names: list[str]) -> str:
    lines = [f"## {title}", "```{eval-rst}", f".. currentmodule:: {module.__name__}", ""]
    lines += [".. autosummary::", "   :signatures: none", "", *(f"   {name}" for name in names)]
    for name in names:
        directive = _kind(getattr(module, name))[1]
        lines += ["", f".. {directive}:: {name}", *(f"   {x}" for x in _OPTIONS.get(directive, []))]
    return "\n".join([*lines, "```"])


def _public(module: ModuleType) -> list[str]:
    own = (
        name
        for name, thing in vars(module).items()
        if not name.startswith("_") and getattr(thing, "__module__", None) == module.__name__
    )
    return list(getattr(module, "__all__", own))


def _reference() -> str:
    groups = {title: [] for title in ("Functions", "Classes", "Errors and warnings", "Other")}
    modules = []
    for name in sorted(panelgpu.__all__, key=lambda name: name not in _FIRST):
        if inspect.ismodule(thing := getattr(panelgpu, name)):
            modules.append(_section(f"`{thing.__name__}`", thing, _public(thing)))
        else:
            groups[_kind(thing)[0]].append(name)
    sections = [_section(title, panelgpu, names) for title, names in groups.items() if names]
    return "\n\n".join([*sections, *modules])


def _fill_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] = _front_page()
    elif page == "reference/api":
        source[0] += "\n" + _reference()
    # GitHub cannot include a file, so a page links to each table that a benchmark wrote.
    source[0] = re.sub(r"(?m)^\[Table: .*\]\((tables/.*)\)$", r"```{include} \1\n```", source[0])
    # GitHub's $`...`$, which keeps Markdown from reading a formula's underscores and backslashes.
    source[0] = re.sub(r"(?<![`\w])\$`([^`]+)`\$(?!`)", r"$\1$", source[0])


def _hide_constructor(app: Sphinx, what: str, *_: object) -> tuple[str, None] | None:
    """Users get these classes back, and never call them."""
    return ("", None) if what == "class" else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_page)
    app.connect("autodoc-process-signature", _hide_constructor)
