"""Formats that are not read, and how far a file may expand."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from panelgpu._errors import PanelError
from panelgpu._files.limit import Limit

TEXT = b"u,t,y,d\na,1,2,0\n"
FRAME = pd.read_csv(io.BytesIO(TEXT))


def zipped(content, name="panel.csv"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("panel.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


OTHERS = {
    "pickle": pickle.dumps(FRAME),
    "JSON": FRAME.to_json(orient="records").encode(),
    "web page": FRAME.to_html().encode(),
    "XML": FRAME.to_xml(parser="etree").encode(),
    "tar archive": tarred(TEXT),
    "OpenDocument": zipped("<office/>", "content.xml"),
    "7-Zip": b"7z\xbc\xaf\x27\x1c" + bytes(50),
    "not text": np.arange(500, dtype=np.int16).tobytes(),
    "nor in another format": (np.arange(500) % 3 + 2.0).tobytes(),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_format_is_named_and_not_shown(read, name):
    with pytest.raises(PanelError, match=name) as refusal:
        read(OTHERS[name])
    assert str(refusal.value).isascii()
    assert "\\x" not in str(refusal.value)


def test_a_title_may_look_like_another_format(read):
    assert read(b'{"made by": "me"}\n' + TEXT)["y"].tolist() == [2]


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": lambda content: bz2.compress(content, 1),
    "xz": lambda content: lzma.compress(content, preset=0),
    "zip": zipped,
    "xlsx": lambda content: zipped(content, "xl/workbook.xml"),
    "nested": lambda content: zipped(gzip.compress(content)),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_a_file_that_expands_too_far_is_refused(read, monkeypatch, packer):
    monkeypatch.setenv("PANELGPU_UNPACKED_GB", "0.001")
    with pytest.raises(PanelError, match=r"limit of 0\.001 GB.*PANELGPU_UNPACKED_GB"):
        read(PACKERS[packer](TEXT + b"\n" * 1_000_000))
    if packer != "xlsx":
        assert read(PACKERS[packer](TEXT + b"\n" * 900_000))["y"].tolist() == [2]


def test_the_refusal_comes_before_the_memory_is_used(read, monkeypatch):
    monkeypatch.setenv("PANELGPU_UNPACKED_GB", "0.1")
    content = gzip.compress(bytes(10**7)) * 300
    tracemalloc.start()
    try:
        with pytest.raises(PanelError, match="expands to more"):
            read(content)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_typed_file_is_measured_by_its_cells(read, monkeypatch, tmp_path, kind):
    pytest.importorskip("pyarrow")
    getattr(pd.DataFrame(0, range(40_000), list("utyd")), f"to_{kind}")(tmp_path / "panel")
    monkeypatch.setenv("PANELGPU_UNPACKED_GB", "0.001")
    with pytest.raises(PanelError, match="expands to more"):
        read(tmp_path / "panel")


def test_the_limit_grows_with_the_file(monkeypatch):
    monkeypatch.delenv("PANELGPU_UNPACKED_GB", raising=False)
    Limit(Path("real.gz"), 300_000_000).check(9 * 10**9)
    with pytest.raises(PanelError, match="3 MB but expands to more than the limit of 1 GB"):
        Limit(Path("odd.gz"), 3_000_000).check(3 * 10**9)
