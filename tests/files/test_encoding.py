from pathlib import Path

import pytest

from panelgpu._errors import PanelError
from panelgpu._files.encoding import bare, open_text
from panelgpu._files.limit import Limit
from panelgpu._files.request import FileWarning
from panelgpu._files.source import Source

TEXT = "u,y\nZürich,1\nGenève,2\nZürich,3\n"


def decoded(content, encoding=None, names=()):
    source = Source(Path("-"), "text", Limit(Path("-"), len(content)), content)
    with open_text(source, encoding, names) as text:
        return bare(text.read())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_needs_no_flag(encoding):
    assert decoded(TEXT.encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("São Paulo", "cp1252"),
        ("Москва", "cp1251"),
        ("とうきょう", "cp932"),
        ("서울특별시", "cp949"),
        ("乌鲁木齐", "gbk"),
    ],
)
def test_an_assumed_code_page_is_named(name, page):
    with pytest.warns(FileWarning, match=f"{page} was assumed.*--encoding"):
        assert decoded(f"u,y\n{name},1\n".encode(page)) == f"u,y\n{name},1\n"


def test_a_column_name_settles_the_code_page():
    with pytest.warns(FileWarning, match="cp1250"):
        assert decoded("sprzedaż\nŁódź".encode("cp1250"), names=["sprzedaż"]).endswith("ź")


def test_a_given_encoding_is_used_without_a_word():
    assert decoded("Αθήνα".encode("cp1253"), "cp1253") == "Αθήνα"


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (TEXT.encode() + "Zürich,4\n".encode("cp1252"), None, "line 5 .* mixes encodings"),
        (TEXT.encode("utf-16")[:-1], None, "line 4 is not valid utf-16"),
        (TEXT.encode("cp1252"), "utf-8", "line 2 is not valid utf-8"),
        (b"u,y", "klingon", "klingon is not known"),
    ],
)
def test_text_that_does_not_decode_is_refused(content, encoding, message):
    with pytest.raises(PanelError, match=message):
        decoded(content, encoding)
