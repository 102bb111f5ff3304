"""What goes in, and what comes out."""

import pickle
import subprocess
import sys

import array_api_compat as compat
import numpy as np
import pytest
from scipy import stats

import panelgpu as pg
from bench.memory import peak_bytes
from panelgpu._data.backend import to_host
from tests.support.compare import (
    KINDS,
    ROUTES,
    assert_same_fit,
    shuffled,
    treated_cells,
    with_holes,
)

Y, ADOPTION = shuffled()
TREATED = treated_cells(Y, ADOPTION)
EXPECTED = pg.staggered(Y, ADOPTION, 2)


@pytest.mark.parametrize(
    ("given", "result"), [("float64",) * 2, ("float32",) * 2, ("int32", "float64")]
)
def test_results_keep_the_library_the_device_and_the_float(move, given, result):
    values = move((100 * Y).astype(given))
    fit = pg.staggered(values, ADOPTION, 2, svd="gram")
    for x in (fit.counterfactual(), fit.effect(), fit.std_error(), fit.p_value(), *fit.conf_int()):
        assert type(x) is type(values)
        assert compat.device(x) == compat.device(values)
        assert to_host(x).dtype == result
        np.testing.assert_array_equal(np.isfinite(to_host(x)), TREATED)


@pytest.mark.parametrize("se", KINDS)
@pytest.mark.parametrize("awkward", [True, False])
def test_every_option_gives_numpys_numbers(move, se, awkward):
    # A route ends where a kind of error begins, so each needs only some of the other.
    svd = ROUTES[KINDS.index(se) - awkward]
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal(Y.shape), rng.random(Y.shape)
    values = with_holes(Y + X) if awkward else Y
    options = {"rank": "auto", "fixed_effects": True, "se": se, "missing": "fill"}
    expected = pg.staggered(values, ADOPTION, **options, covariates=[X] * awkward)
    fit = pg.staggered(move(values), ADOPTION, **options, covariates=[move(X)] * awkward, svd=svd)
    assert_same_fit(fit, expected, weights=weights)
    assert fit.att(weights=move(weights)).estimate == pytest.approx(
        expected.att(weights=weights).estimate, abs=1e-3
    )
    assert fit.pretrend().statistic == pytest.approx(expected.pretrend().statistic, abs=0.02)
    np.testing.assert_array_equal(fit.significant().n_cells, expected.significant().n_cells)


@pytest.mark.parametrize("svd", ROUTES)
def test_a_device_without_float64_works(svd):
    strict = pytest.importorskip("array_api_strict")
    values = strict.asarray(Y.astype(np.float32), device=strict.Device("no_float64"))
    assert_same_fit(pg.staggered(values, ADOPTION, 2, svd=svd), EXPECTED)


def test_adoption_can_be_written_in_any_way(move):
    never = Y.shape[1] == ADOPTION
    forms = [ADOPTION.tolist(), np.where(never, np.inf, ADOPTION), np.where(never, 999, ADOPTION)]
    for adoption in [*forms, ADOPTION.astype(np.uint8), move(ADOPTION), TREATED, move(TREATED)]:
        np.testing.assert_array_equal(pg.staggered(move(Y), adoption, 2).adoption, ADOPTION)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda x: x.astype(">f8"),
    "list": np.ndarray.tolist,
    "masked": lambda x: np.ma.masked_array(x, TREATED & (x > 9e9)),
}


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_memory_layout(layout, svd):
    assert_same_fit(pg.staggered(LAYOUTS[layout](Y), ADOPTION, 2, svd=svd), EXPECTED, [None])


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300])
def test_treated_cells_are_never_used(move, junk, svd):
    fits = [
        pg.staggered(move(y), ADOPTION, 2, svd=svd, se="placebo")
        for y in (Y, np.where(TREATED, junk, Y))
    ]
    for method in (pg.Fit.counterfactual, pg.Fit.std_error):
        np.testing.assert_array_equal(*(to_host(method(fit)) for fit in fits))


@pytest.mark.parametrize("svd", ROUTES)
def test_the_callers_array_is_not_changed(move, svd):
    panel = pg.simulate.staggered_panel(100, 30, rank=1)
    values = move(panel.Y.copy())
    fit = pg.staggered(values, panel.adoption, 1, fixed_effects=True, se="placebo", svd=svd)
    fit.conf_int(of="effect"), fit.att("unit"), fit.fitted(), fit.pretrend()
    np.testing.assert_array_equal(to_host(values), panel.Y)


@pytest.mark.parametrize(
    ("rows", "cols"),
    [
        (slice(5, 50, 3), None),
        (None, slice(30, None)),
        ([7, 2, 7, -1], [39, 0, 25]),
        (np.arange(120) % 3 == 0, slice(None, None, -1)),
        (4, -1),
        (None, [0, 1]),
        (slice(0, 0), None),
    ],
)
def test_a_part_equals_that_part_of_the_whole(move, rows, cols):
    X = np.random.default_rng(0).standard_normal(Y.shape)
    fit = pg.staggered(
        move(Y + 500), ADOPTION, 2, fixed_effects=True, se="placebo", covariates=move(X)
    )
    picks = (
        np.atleast_1d(np.arange(n)[slice(None) if p is None else p])
        for n, p in zip(Y.shape, (rows, cols), strict=True)
    )
    index = np.ix_(*picks)
    for method in (
        fit.counterfactual,
        fit.effect,
        fit.std_error,
        fit.fitted,
        lambda **k: fit.conf_int(**k)[1],
    ):
        np.testing.assert_allclose(to_host(method(rows=rows, cols=cols)), to_host(method())[index])


@pytest.mark.parametrize("svd", ["gram", "randomized"])
def test_neither_a_fit_nor_a_part_builds_the_whole(svd):
    panel = pg.simulate.staggered_panel(40_000, 100)

    def work():
        fit = pg.staggered(panel.Y, panel.adoption, svd=svd)
        fit.counterfactual(rows=[-1, 3]), fit.std_error(cols=-1)

    assert peak_bytes(work) < 0.25 * panel.Y.nbytes


def test_intervals_and_effects_follow_from_the_counterfactual():
    centre, half = EXPECTED.counterfactual(), stats.norm.ppf(0.95) * EXPECTED.std_error()
    np.testing.assert_allclose(EXPECTED.effect(), Y - centre)
    np.testing.assert_allclose(EXPECTED.conf_int(0.1), [centre - half, centre + half])
    np.testing.assert_allclose(
        EXPECTED.conf_int(0.1, "effect"), [Y - centre - half, Y - centre + half]
    )


def test_fitted_values_are_each_corners_own_truncated_svd():
    earliest = ADOPTION.min()
    U, s, Vt = np.linalg.svd(Y[:, :earliest], full_matrices=False)
    rows = earliest == ADOPTION
    np.testing.assert_allclose(
        EXPECTED.fitted()[rows, :earliest], ((U[:, :2] * s[:2]) @ Vt[:2])[rows]
    )


def test_a_reused_buffer_is_noticed():
    values = Y.copy()
    fit = pg.staggered(values, ADOPTION, 2)
    values += 1
    with pytest.raises(pg.PanelError, match="changed since the fit"):
        fit.counterfactual()


def test_a_fit_can_be_returned_from_a_worker_process():
    assert_same_fit(pickle.loads(pickle.dumps(EXPECTED)), EXPECTED)


def test_the_array_interface_imports_no_optional_library():
    code = (
        "import sys, panelgpu as pg; p = pg.simulate.paper_panel(50); "
        "pg.staggered(p.Y, p.adoption).att(); "
        "print({'pandas', 'matplotlib', 'cupy', 'dask', 'torch', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("n_periods", [127, 128, 256, 2**15 - 1, 2**15])
def test_adoption_survives_at_the_limits_of_small_integers(n_periods):
    adoption = np.array([np.inf, n_periods, n_periods + 2**16, n_periods - 1, 1])
    Y = np.random.default_rng(0).standard_normal((5, n_periods))
    for given in (adoption, np.arange(n_periods) >= adoption[:, None]):
        fit = pg.staggered(Y, given, 0, fixed_effects=True)
        assert fit.adoption.tolist() == [*[n_periods] * 3, n_periods - 1, 1]


def test_scalars_of_any_library_work_as_numpys_do(move):
    def scalar(x):
        return move(np.array([x]))[0, ...]

    def answers(of):
        fit = pg.four_block(move(Y), of(90), of(30), of(2), seed=of(1), fixed_effects=of(True))
        average = fit.att("event", alpha=of(0.1), events=(of(1), of(4)), versus=of(2))
        return [
            average.lower,
            fit.att([of(i % 2) for i in range(120)], [of(1.0 + i) for i in range(120)]).estimate,
            fit.control_weights(unit=of(100)),
            fit.conf_int(of(0.2), rows=[of(119), of(95)], cols=slice(of(32), None))[0],
            fit.effect(rows=of(-1)),
            fit.significant(of(0.5)).threshold,
            fit.pretrend(of(2)).p_value,
        ]

    for found, expected in zip(answers(scalar), answers(lambda x: x), strict=True):
        np.testing.assert_allclose(to_host(found), to_host(expected), rtol=1e-10)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_an_array_that_a_cluster_holds():
    da, distributed = pytest.importorskip("dask.array"), pytest.importorskip("distributed")
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with distributed.Client(
        processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", **addresses
    ):
        fit = pg.staggered(da.from_array(Y, (60, 40)).persist(), ADOPTION, 2)
        np.testing.assert_allclose(fit.effect(out=np.ones(Y.shape)), EXPECTED.effect())
