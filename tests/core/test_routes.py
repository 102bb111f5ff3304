"""Every route gives the numbers of the algorithm as printed."""

from functools import cache

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._corners import randomized, routes
from panelgpu._corners.routes import route_costs
from panelgpu._data.backend import to_host
from panelgpu._data.design import group_units
from tests.support import printed
from tests.support.compare import ROUTES, assert_near, shuffled


def _weak():
    panel = pg.simulate.paper_panel(900, omega=5.0)
    return panel.Y, panel.adoption


def _float32_level(unit_levels=0.0):
    Y, adoption = shuffled(600, 80, rank=2 - bool(unit_levels))
    levels = 1000 + unit_levels * np.random.default_rng(0).standard_normal((600, 1))
    return (Y + levels).astype(np.float32), adoption


PANELS = {
    "tall": (lambda: shuffled(1500, 30, cohorts=6), 2),
    "wide": (lambda: shuffled(40, 1200), 2),
    "square": (lambda: shuffled(200, 200, cohorts=8, rank=4), 4),
    "weak signal": (_weak, 3),
    "too low a rank": (lambda: shuffled(200, 100, rank=6), 2),
    "float32 on a level": (_float32_level, 3),
    "float32 on unit levels": (lambda: _float32_level(1000.0), 2),
}


@cache
def case(name):
    make, rank = PANELS[name]
    Y, adoption = make()
    return Y, adoption, rank, printed.staggered(Y, adoption, rank)


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("name", PANELS)
def test_matches_the_printed_algorithm(move, name, svd):
    Y, adoption, rank, expected = case(name)
    fit = pg.staggered(move(Y), adoption, rank, svd=svd)
    assert (fit.diagnostics.route, fit.diagnostics.converged) == (svd, True)
    assert_near(fit.counterfactual(), fit.std_error(), *expected)


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize(("rank", "dtype"), [(0, "float64"), (2, "float64"), (2, "float32")])
@pytest.mark.parametrize("shape", [(150, 50), (50, 300)])
def test_fixed_effects_match_the_regression_written_out(move, svd, rank, dtype, shape):
    Y, adoption = shuffled(*shape, fixed_effects=True)
    Y = (Y + 1000).astype(dtype)
    fit = pg.staggered(move(Y), adoption, rank, fixed_effects=True, svd=svd)
    assert_near(fit.counterfactual(), fit.std_error(), *printed.staggered(Y, adoption, rank, True))


@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("level", [0.0, 1e6])
def test_corners_in_groups_match_the_exact_route(fixed_effects, level):
    Y, adoption = shuffled(300, 120, cohorts=24, rank=2, fixed_effects=fixed_effects)
    options = {"rank": 2 + (level > 0 and not fixed_effects), "fixed_effects": fixed_effects}
    fit = pg.staggered(Y + level, adoption, svd="randomized", **options)
    exact = pg.staggered(Y + level, adoption, svd="exact", **options)
    assert len(randomized._groups(fit._solution.slabs, fit._solution.design, 4)) > 1
    assert_near(fit.counterfactual(), fit.std_error(), exact.counterfactual(), exact.std_error())


@pytest.mark.parametrize(("method", "fixed_effects"), [("factor", False), ("blend", True)])
def test_anchored_corners_match_the_gram_route(move, method, fixed_effects, monkeypatch):
    monkeypatch.setattr(routes, "_CALLS", 0)  # or so small a panel would not gain
    Y, adoption = shuffled(600, 60, cohorts=25, fixed_effects=fixed_effects)
    options = {"rank": "auto", "method": method, "fixed_effects": fixed_effects, "se": "placebo"}
    fit = pg.staggered(move(Y + 200 * fixed_effects), adoption, svd="randomized", **options)
    gram = pg.staggered(Y + 200 * fixed_effects, adoption, svd="gram", **options)
    assert list(fit._solution.blocks.corners.grams) == [0, 8, 16]
    assert_near(fit.counterfactual(), fit.std_error(), gram.counterfactual(), gram.std_error())
    ours, theirs = fit.pretrend(2).effects, gram.pretrend(2).effects
    assert_near(ours.estimate, ours.std_error, theirs.estimate, theirs.std_error)


def test_rank_zero_is_difference_in_differences():
    Y = np.random.default_rng(0).standard_normal((20, 12))
    change = Y[:, 8:].mean(axis=1) - Y[:, :8].mean(axis=1)
    fit = pg.four_block(Y, 15, 8, rank=0, fixed_effects=True)
    assert fit.att().estimate == pytest.approx(change[15:].mean() - change[:15].mean())


def test_four_block_is_algorithm_one(move):
    Y, _ = shuffled(90, 50)
    fit = pg.four_block(move(Y), 60, 30, rank=2)
    np.testing.assert_allclose(
        to_host(fit.counterfactual())[60:, 30:], printed.four_block(Y, 60, 30, 2)[0], atol=1e-9
    )


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
def test_noiseless_panels_are_recovered_to_rounding(move, svd, fixed_effects, shape):
    panel = pg.simulate.staggered_panel(*shape, noise=0.0, fixed_effects=fixed_effects)
    fit = pg.staggered(move(panel.Y), panel.adoption, 3, fixed_effects=fixed_effects, svd=svd)
    assert np.nanmax(np.abs(to_host(fit.effect()))) < 1e-11
    assert np.nanmax(to_host(fit.std_error())) < 1e-11


@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("level", [1e5, 1e7, 1e9])
def test_a_huge_level_costs_no_accuracy(level, fixed_effects):
    Y, adoption = shuffled(2000, 60)
    Y = Y + level * (1 + np.random.default_rng(0).random((2000, 1)))
    rank = 3 - fixed_effects
    fit = pg.staggered(Y, adoption, rank, fixed_effects=fixed_effects)
    assert_near(
        fit.counterfactual(), fit.std_error(), *printed.staggered(Y, adoption, rank, fixed_effects)
    )


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("scale", [1e-25, 1e-8, 1e8, 1e25])
def test_float32_works_at_any_scale(svd, scale):
    Y, adoption = shuffled(dtype=np.float32)
    fit = pg.staggered(Y * np.float32(scale), adoption, 2, svd=svd)
    assert_near(
        fit.counterfactual() / scale, fit.std_error() / scale, *printed.staggered(Y, adoption, 2)
    )


def test_a_factor_of_a_few_late_rows_is_not_missed():
    panel = pg.simulate.paper_panel(600, mu=12.0)
    fit = pg.staggered(panel.Y, panel.adoption, 3, svd="randomized")
    assert_near(
        fit.counterfactual(), fit.std_error(), *printed.staggered(panel.Y, panel.adoption, 3)
    )


def test_a_surplus_factor_converges_too_and_is_warned_of():
    Y, adoption = shuffled(200, 150)
    with pytest.warns(pg.RankWarning, match="do not support rank 3.*shows 2"):
        fit = pg.staggered(Y, adoption, 3, svd="randomized")
    assert_near(fit.counterfactual(), fit.std_error(), *printed.staggered(Y, adoption, 3))


def test_the_randomized_route_is_reproducible_from_its_seed():
    Y, adoption = shuffled(200, 150)
    first, again, other = (
        pg.staggered(Y, adoption, 2, svd="randomized", seed=s).counterfactual() for s in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other, equal_nan=True)


def test_stopping_short_is_reported(monkeypatch):
    monkeypatch.setattr(randomized, "MOST_PASSES", 2)
    with pytest.warns(pg.ConvergenceWarning, match="did not converge"):
        fit = pg.staggered(*_weak(), 3, svd="randomized")
    assert not fit.diagnostics.converged
    assert "did not converge" in fit.diagnostics.notes[0]
    assert pg.staggered(*_weak(), 3).diagnostics.route == "gram"  # left to itself, it changes route


@pytest.mark.parametrize(
    ("shape", "fastest"),
    [
        ((1_000_000, 120), "gram"),
        ((8192, 8192), "randomized"),
        ((2000, 2000), "randomized"),
        ((30, 5000), "wide"),
    ],
)
def test_the_cost_model_suits_the_shape(shape, fastest):
    starts = np.linspace(0.4 * shape[1], shape[1], 3).astype(int).repeat(shape[0] // 3)
    costs = route_costs(group_units(starts, np.arange(shape[1])), 5)
    assert min(costs, key=lambda name: costs[name][0]) == fastest


def test_diagnostics_describe_the_papers_design():
    panel = pg.simulate.paper_panel()
    found = pg.staggered(panel.Y, panel.adoption, 3, svd="gram").diagnostics
    corners = [panel.Y[:200], panel.Y[:400, :400], panel.Y[:, :200]]
    expected = [np.linalg.svd(corner, compute_uv=False)[:3] for corner in corners]
    np.testing.assert_allclose(found.singular_values, expected)
    assert found.passes == 1
    assert found.noise_std == pytest.approx(1 / 500, rel=0.02)
    assert found.noise_level == pytest.approx(1 / np.sqrt(200), rel=0.25)
    assert 0.7 < found.conditioning[0] < 1 < found.conditioning[1] < 1.3
