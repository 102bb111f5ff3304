"""Open text in any encoding, and with any line ends."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO

from panelgpu._errors import PanelError, warn
from panelgpu._files.request import FileWarning
from panelgpu._files.source import Source

# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gbk", "cp949", "cp950", "cp874", "cp1258"),
)
_SAMPLE = 1 << 20
_HIGH_BYTES = re.compile(rb"[\x80-\xff]+")
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")


@contextmanager
def open_text(
    source: Source, encoding: str | None = None, names: Sequence[str] = ()
) -> Iterator[IO[str]]:
    """The column ``names`` that the text must hold help to find a code page."""
    head = source.read(4096)
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(head)
    if encoding is None and len(_CONTROLS.findall(head)) > len(head) / 50:
        raise PanelError("the file is not text, nor in another format that panelgpu reads.")
    if (line := undecodable_line(source, encoding or "utf-8")) and encoding:
        raise PanelError(
            f"line {line} is not valid {encoding}: the file is cut off, damaged or in another "
            "encoding. Save it again as UTF-8, or name the right one with --encoding."
        )
    encoding = _code_page(source.read(), names) if line else encoding or "utf-8"
    with io.TextIOWrapper(source.open(), encoding) as text:
        yield text


def bare(text: str) -> str:
    """Text without a byte-order mark, or the Ctrl-Z with which DOS programs end a file."""
    return text.lstrip("\ufeff").removesuffix("\x1a")


def undecodable_line(source: Source, encoding: str) -> int | None:
    """The number of the first line that is not in this encoding, if there is one."""
    try:
        with source.open() as file:
            for _ in codecs.iterdecode(iter(partial(file.read, _SAMPLE), b""), encoding):
                pass
    except LookupError:
        raise PanelError(
            f"--encoding {encoding} is not known. Examples: utf-8, cp1252, cp1251, cp932."
        ) from None
    except UnicodeError:
        return source.read().decode(encoding, "replace").partition("\ufffd")[0].count("\n") + 1
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) <= len(head) / 5:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(content: bytes, names: Sequence[str]) -> str:
    """Code pages agree on digits and separators, so a wrong one can only garble names."""
    runs = set(_HIGH_BYTES.findall(content))
    _refuse_mixture(content, runs)
    head = content[:_SAMPLE]
    pages = [page for page in (*_likely_pages(runs), *_CODE_PAGES) if _spells(head, page, names)]
    for page in dict.fromkeys(pages or _CODE_PAGES):
        if _decodes(content, page):
            text = content.decode(page)
            example = re.search(r"[^\s,;|\"]{0,20}[^\x00-\x7f][^\s,;|\"]{0,20}", text)
            warn(
                f"the file is not UTF-8; code page {page} was assumed, which gives "
                f"{example[0] if example else ''!r}. If that is wrong, pass --encoding.",
                FileWarning,
            )
            return page
    raise PanelError("the file is not UTF-8, nor in a Windows code page. Pass --encoding.")


def _refuse_mixture(content: bytes, runs: set[bytes]) -> None:
    """Read in one encoding, a name that is saved in two would become two units."""
    valid = {run.decode() for run in runs if _decodes(run, "utf-8")}
    same_letters = any(run.decode("cp1252", "replace") in valid for run in runs)
    # A few runs of a double-byte code page are valid UTF-8 by chance.
    if same_letters or len(valid) > len(runs) / 4:
        stray = next(m for m in _HIGH_BYTES.finditer(content) if not _decodes(m[0], "utf-8"))
        line = content.count(b"\n", 0, stray.start()) + 1
        raise PanelError(
            f"line {line} is not UTF-8, though other lines are: the file mixes encodings or is "
            "cut off. Mend the line, or pass --encoding if all of it is in one code page."
        )


def _spells(head: bytes, page: str, names: Sequence[str]) -> bool:
    text = head.decode(page, "replace").casefold()
    wanted = (unicodedata.normalize("NFC", name).casefold() for name in names)
    return all(name.isascii() or name in text for name in wanted)


def _likely_pages(runs: set[bytes]) -> list[str]:
    """Latin scripts have a high byte here and there; other scripts have whole words of them."""
    words = [run for run in runs if len(run) > 3]
    if len(words) <= len(runs) / 5:
        return []
    letters = b"".join(words)
    cyrillic = [word.decode("cp1251", "replace") for word in words]
    if all(w.isalpha() and (w.istitle() or w.islower() or w.isupper()) for w in cyrillic):
        return ["cp1251"]
    # Shift JIS is the only common page that starts its characters below 0xA0.
    if any(0x81 <= word[0] < 0xA0 for word in words):
        return ["cp932"]
    if all("\uac00" <= letter <= "\ud7a3" for letter in letters.decode("euc-kr", "replace")):
        return ["cp949"]
    return ["gbk"]
