"""Run the code in the README and the manual.

A `text` block right after a `python` block is that code's output, and an image that a page saves
and shows is that code's plot. `python -m tests.support.manual [PAGE ...]` rewrites both.
"""

import io
import re
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

ROOT = Path(__file__).parents[2]
TABLES = ROOT / "docs" / "evidence" / "tables"
_LISTED = re.findall(r"\]\((docs/[^)]*\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8"))
PAGES = [ROOT / name for name in ["README.md", *_LISTED]]
CODE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S)


def run(page: Path) -> list[tuple[re.Match, str]]:
    """Each block of code, with what it prints. Files go to the working directory."""
    import matplotlib.pyplot as plt
    import pandas as pd

    plt.switch_backend("agg")
    namespace, found = {}, []
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        for block in CODE.finditer(page.read_text(encoding="utf-8")):
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(block["code"], page.name, "exec"), namespace)
            found.append((block, re.sub(r" +\n", "\n", printed.getvalue())))
    plt.close("all")
    return found


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for block, printed in reversed(run(page)):
            if block["output"] is not None:
                text = text[: block.start("output")] + printed + text[block.end("output") :]
        for image in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text):
            if Path(Path(image).name).exists():
                shutil.copy(Path(image).name, page.parent / image)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(path)
