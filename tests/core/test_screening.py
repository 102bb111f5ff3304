"""Far cells and copied controls are named, and sound panels are left in peace."""

import warnings

import numpy as np
import pytest

import panelgpu as pg


def planted(n_units=60, n_periods=20, seed=0):
    """Outcomes near 10, with an effect of 2 on the first third of the units."""
    adoption = np.where(np.arange(n_units) < n_units // 3, n_periods * 3 // 5, n_periods)
    on = np.arange(n_periods) >= adoption[:, None]
    return 10 + 2 * on + np.random.default_rng(seed).normal(0, 0.2, on.shape), adoption


def as_table(Y, adoption, **options):
    unit, t = np.indices(Y.shape).reshape(2, -1)
    data = {"u": unit, "t": t, "d": t >= adoption[unit], "y": Y.ravel()}
    return pg.estimate(data, "y", "u", "t", treatment="d", rank=0, **options).fit


def as_array(Y, adoption, **options):
    return pg.staggered(Y, adoption, 0, fixed_effects=True, **options)


def said(fit, *args, about, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = fit(*args, **options).diagnostics.notes
    found = [str(w.message) for w in caught if about in str(w.message)]
    assert found == [note for note in notes if about in note]
    return " ".join(found)


@pytest.mark.parametrize("fit", [as_table, as_array])
@pytest.mark.parametrize("code", [-999, 99, 1e6])
def test_a_code_is_named_with_the_answer_without_it(fit, code):
    Y, adoption = planted()
    Y[[0, 2, 40], [5, 7, 15]] = np.nan
    right = fit(Y, adoption, **({"missing": "fill"} if fit is as_array else {})).att().estimate
    text = said(fit, np.nan_to_num(Y, nan=code), adoption, about="far from all")
    assert f"in 3 cells: {code:,.6g} for unit 0 in period 5," in text
    assert f"ATT is {right:.4g} " in text


def test_a_code_is_found_in_any_library_and_on_disk(tmp_path):
    Y, adoption = planted()
    Y[3, 4] = -999
    np.save(tmp_path / "y.npy", Y)
    arrays = [np.load(tmp_path / "y.npy", mmap_mode="r")]
    arrays.append(pytest.importorskip("array_api_strict").asarray(Y))
    arrays.append(pytest.importorskip("dask.array").from_array(Y, (25, 20)))
    for array in arrays:
        assert "-999 for unit 3 in period 4" in said(as_array, array, adoption, about="far from")


def test_one_treated_cell_of_a_large_table_is_found():
    Y, adoption = planted(5000)
    Y[1234, 17] = 1e5
    assert "for unit 1234 in period 17" in said(as_table, Y, adoption, about="far from")


def test_a_negative_code_among_wide_positive_values():
    Y, adoption = planted()
    Y += np.linspace(0, 5000, 60)[:, None]
    Y[[1, 8], 3] = -999
    assert "in 2 cells" in said(as_table, Y, adoption, about="far from")


@pytest.mark.parametrize(
    ("where", "change"),
    [
        (np.s_[50], 1e4),  # a large unit
        (np.s_[0, 12:], 1e3),  # a large effect on one unit
        (np.s_[:20, 12], 1e3),  # an effect in one period
        (np.s_[:, 4], 1e3),  # a common shock
    ],
)
def test_large_values_that_are_no_fault(where, change):
    Y, adoption = planted()
    Y[where] += change
    assert not said(as_table, Y, adoption, about="far from")


def test_a_far_cell_that_moves_nothing_is_not_named():
    Y, adoption = planted(3000)
    Y[2500, 3] = 30
    assert not said(as_table, Y, adoption, about="far from")


@pytest.mark.parametrize("fit", [as_table, as_array])
@pytest.mark.parametrize("n_units", [60, 6000])
def test_copied_controls_are_counted_unless_they_share_a_cluster(fit, n_units):
    Y, adoption = planted(n_units)
    rows = np.r_[np.arange(n_units), np.arange(n_units // 2, n_units)]
    text = said(fit, Y[rows], adoption[rows], about="copies")
    assert text.startswith(f"{n_units // 2:,} of the {n_units * 7 // 6:,} never-treated")
    cluster = dict(enumerate(rows)) if fit is as_table else rows
    assert not said(fit, Y[rows], adoption[rows], about="copies", cluster=cluster)


@pytest.mark.parametrize(("mean", "n_periods"), [(0.02, 40), (0.3, 6), (0.5, 12), (2, 5)])
def test_counts_that_agree_by_chance_are_no_copies(mean, n_periods):
    rng, adoption = np.random.default_rng(0), planted(20_000, n_periods)[1]
    Y = rng.poisson(mean * rng.gamma(2, 0.5, (20_000, 1)), (20_000, n_periods)).astype(float)
    assert not said(as_array, Y, adoption, about="copies")
