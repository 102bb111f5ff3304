import pytest

from panelgpu._files.coded import Rows
from panelgpu._files.request import Columns, Dialect
from panelgpu._files.source import open_source
from panelgpu._files.table import read_table

LONG = Columns(outcome="y", unit="u", time="t", treatment="d")


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text, bytes or a path as a table."""
    scratch = tmp_path_factory.mktemp("read") / "panel.csv"

    def read(content, columns=LONG, **dialect):
        if isinstance(content, str):
            content = content.encode()
        if isinstance(content, bytes):
            scratch.write_bytes(content)
            content = scratch
        table = read_table(open_source(content), columns, Dialect(**dialect))
        return table.frame() if isinstance(table, Rows) else table

    return read
