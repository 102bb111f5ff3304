"""Labels and attributes that come with an array are used."""

import numpy as np
import pandas as pd
import pytest

import panelgpu as pg

RNG = np.random.default_rng(0)
ADOPTION = np.tile([8, 12, 6, 12], 10)
ON = np.arange(12) >= ADOPTION[:, None]
X = RNG.normal(size=ON.shape)
Y = 10 + RNG.normal(2, 1, (40, 1)) * ON + RNG.normal(0, 0.1, ON.shape)
NAMES, YEARS = [f"store{i}" for i in range(40)], range(2000, 2012)
WIDE = pd.DataFrame(Y, NAMES, YEARS)


def fit(Y, adoption=ADOPTION, **options):
    return pg.staggered(Y, adoption, 0, fixed_effects=True, **options)


def shuffled(values):
    if values.ndim == 1:
        return pd.Series(values, NAMES).sample(frac=1, random_state=0)
    return pd.DataFrame(values, NAMES, YEARS).sample(frac=1, random_state=0).iloc[:, ::-1]


@pytest.mark.parametrize("adoption", [ADOPTION, ON])
def test_pandas_arguments_are_matched_by_label(adoption):
    results = []
    for outcome, given in ((Y, np.asarray), (WIDE, shuffled)):
        rest = {"cluster": given(np.arange(40) % 10), "unit_covariates": given(X[:, 0])}
        found = fit(outcome, given(adoption), covariates=[given(X)], **rest)
        att = found.att([given(np.arange(40) // 20), "event"], given(1 + X[:, 1] ** 2))
        results.append([att.estimate, att.std_error])
    np.testing.assert_allclose(*results)


def test_a_default_index_is_positional_and_other_labels_must_match():
    right = pytest.approx(fit(Y).att().estimate)
    assert fit(WIDE, pd.Series(ADOPTION)).att().estimate == right
    assert fit(pd.DataFrame(Y), pd.Series(ADOPTION).sort_values()).att().estimate == right
    with pytest.raises(pg.PanelError, match="adoption lacks store3 of Y"):
        fit(WIDE, shuffled(ADOPTION).rename({"store3": "shop3"}))
    with pytest.warns(pg.PanelWarning, match="matched by position"):
        assert fit(WIDE, pd.Series(ADOPTION, 12 * np.arange(40))).att().estimate == right


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9999.0},
        {"dtype": "int16", "scale_factor": 0.001, "add_offset": 10.0, "_FillValue": -32768},
    ],
)
def test_what_xarray_packed_is_unpacked(tmp_path, encoding, zarr_format):
    xr, zarr, da = map(pytest.importorskip, ("xarray", "zarr", "dask.array"))
    holed, path = np.where(X > 2, np.nan, Y), tmp_path / "y.zarr"
    xr.Dataset({"y": (("u", "t"), holed)}).to_zarr(
        path, encoding={"y": encoding}, consolidated=False, zarr_format=zarr_format
    )
    right = fit(holed, missing="fill").att().estimate
    for stored in (array := zarr.open_array(path / "y", mode="r"), da.from_zarr(array)):
        assert fit(stored, missing="fill").att().estimate == pytest.approx(right, abs=1e-3)


def test_what_netcdf_packed_is_unpacked(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "y.h5", "w") as file:
        stored = file.create_dataset("y", data=np.where(X > 2, -1, Y * 1000).astype("i2"))
        stored.attrs.update(scale_factor=[0.001], _FillValue=np.int16(-1), missing_value="none")
        found = fit(stored, missing="fill").att().estimate
    right = fit(np.where(X > 2, np.nan, Y), missing="fill").att().estimate
    assert found == pytest.approx(right, abs=1e-3)
