"""The automatic rank, and its caps."""

import numpy as np
import pytest

import panelgpu as pg
from panelgpu._model import plan
from tests.support import printed
from tests.support.compare import ROUTES, assert_near, shuffled, with_holes


@pytest.mark.parametrize("rank", range(1, 7))
def test_a_planted_rank_is_found_at_the_papers_noise(rank):
    panel = pg.simulate.paper_panel(rank=rank, seed=rank)
    fit = pg.staggered(panel.Y, panel.adoption, "auto")
    errors = fit.diagnostics.rank_errors
    assert fit.rank == rank == min(errors, key=errors.get)
    assert errors[rank] == pytest.approx(panel.noise**2, rel=0.1)
    assert_near(
        fit.counterfactual(), fit.std_error(), *printed.staggered(panel.Y, panel.adoption, rank)
    )


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize("rank", [0, 3, 13])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_ranks_beyond_fixed_effects(svd, rank, noise):
    Y, adoption = shuffled(300, 100, rank=rank, fixed_effects=True, noise=noise)
    assert pg.staggered(Y, adoption, "auto", fixed_effects=True, svd=svd).rank == rank


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_filled_cells_do_not_sway_the_choice(rank):
    Y, adoption = shuffled(200, 60, rank=rank, fixed_effects=True)
    fit = pg.staggered(with_holes(Y, 0.25), adoption, "auto", fixed_effects=True, missing="fill")
    assert fit.rank == rank
    assert fit.diagnostics.rank_errors[rank] > 1  # the noise, which filled cells would hide


@pytest.mark.parametrize("svd", ROUTES)
def test_the_choice_depends_on_neither_seed_nor_row_order(svd):
    Y, adoption = shuffled(150, 80, autocorrelation=0.9)
    order = np.argsort(adoption)
    first = pg.staggered(Y, adoption, "auto", svd=svd, seed=1).diagnostics
    second = pg.staggered(Y[order], adoption[order], "auto", svd=svd, seed=2).diagnostics
    assert first.rank_errors == pytest.approx(second.rank_errors, rel=1e-6)


def test_many_units_give_the_same_errors_without_a_table_of_them(monkeypatch):
    Y, adoption = shuffled()
    few = pg.staggered(Y, adoption, "auto").diagnostics.rank_errors
    monkeypatch.setattr(plan, "_FEW_UNITS", 0)
    assert pg.staggered(Y, adoption, "auto").diagnostics.rank_errors == pytest.approx(few)


def test_a_short_cohort_is_capped_alone():
    Y, adoption = shuffled(200, 60, rank=4)
    adoption[:3] = 2
    with pytest.warns(pg.RankWarning, match="as low as 2, for units 0, 1, 2"):
        fit = pg.staggered(Y, adoption, "auto", se="placebo")
    assert (fit.rank, fit.diagnostics.capped_cohorts) == (4, {2: 2})
    np.testing.assert_allclose(fit.counterfactual()[:3], printed.staggered(Y, adoption, 2)[0][:3])
    np.testing.assert_allclose(
        fit.counterfactual()[3:], printed.staggered(Y[3:], adoption[3:], 4)[0]
    )


def test_periods_with_few_controls_are_capped_alone():
    Y, adoption = shuffled(200, 60, rank=4)
    adoption[np.flatnonzero(adoption == 60)[4:]] = 58
    with pytest.warns(pg.RankWarning, match="capped"):
        fit = pg.staggered(Y, adoption, "auto", se="placebo")
    assert (fit.rank, fit.diagnostics.capped_periods) == (4, {58: 2, 59: 2})


def test_a_short_corner_with_holes_gives_the_same_scores_in_any_row_order():
    panel = pg.simulate.staggered_panel(200, 10, cohorts=3, rank=1, fixed_effects=True)
    values = np.where(np.random.default_rng(0).random((200, 10)) < 0.04, np.nan, panel.Y)
    scores = []
    for seed in range(8):
        order = np.random.default_rng(seed).permutation(200)
        fit = pg.staggered(
            values[order], panel.adoption[order], "auto", fixed_effects=True, missing="fill"
        )
        scores.append(list(fit.diagnostics.rank_errors.values()))
    np.testing.assert_allclose(scores, np.tile(scores[0], (8, 1)), rtol=1e-6)
