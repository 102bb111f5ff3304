import numpy as np
import pytest

from panelgpu._errors import PanelError
from panelgpu._files.arrays import open_panel, read_vector
from panelgpu._files.source import open_source

PANEL = np.arange(1.0, 25).reshape(6, 4)


def test_npy_is_mapped_not_loaded(tmp_path):
    np.save(tmp_path / "y.npy", PANEL)
    array = open_panel(open_source(tmp_path / "y.npy"))
    assert isinstance(array, np.memmap)
    np.testing.assert_array_equal(array, PANEL)


@pytest.mark.parametrize("keep", [20, -1])
def test_a_cut_off_npy_is_refused(tmp_path, keep):
    np.save(path := tmp_path / "y.npy", PANEL)
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(PanelError, match="cut off"):
        open_panel(open_source(path))


@pytest.mark.parametrize(
    ("array", "message"),
    [(PANEL[0], "has shape"), (PANEL.astype(object), "objects"), (PANEL * 1j, "not real")],
)
def test_what_is_no_panel_is_refused(tmp_path, array, message):
    np.save(tmp_path / "y.npy", array)
    with pytest.raises(PanelError, match=message):
        open_panel(open_source(tmp_path / "y.npy"))


def test_a_zarr_group_serves_if_it_has_one_array(tmp_path):
    group = pytest.importorskip("zarr").open_group(path := tmp_path / "p.zarr", mode="w")
    stored = group.create_array("y", shape=PANEL.shape, chunks=(2, 4), dtype="f8")
    stored[:] = PANEL
    assert open_panel(open_source(path)).shape == PANEL.shape
    group.create_array("g", shape=(6,), dtype="i8")[:] = np.arange(6)
    with pytest.raises(PanelError, match="arrays g, y"):
        open_panel(open_source(path))
    np.testing.assert_array_equal(open_panel(open_source(path / "y"))[:], PANEL)
    np.testing.assert_array_equal(read_vector(path / "g", 6), np.arange(6))


@pytest.mark.parametrize(
    "text",
    ["2\nNA\ninf\n", "adoption\r\n2\r\n\r\ninf\r\n\r\n", '\ufeff2.0\n""\nInf', "2e0\nnever\ninf\n"],
)
def test_a_vector_as_text(tmp_path, text):
    (path := tmp_path / "g.txt").write_bytes(text.encode())
    np.testing.assert_array_equal(read_vector(path, 3), [2, np.nan, np.inf])


@pytest.mark.parametrize(
    ("text", "message"),
    [("1\n2\n", "has 2 values, but the outcome has 3"), ("g\n1\n2,3\n4\n", "line 3: '2,3'")],
)
def test_a_wrong_vector_is_refused(tmp_path, text, message):
    (path := tmp_path / "g.txt").write_text(text)
    with pytest.raises(PanelError, match=message):
        read_vector(path, 3)
