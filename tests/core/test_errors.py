"""Bad input names its cause and its place."""

import numpy as np
import pytest

import panelgpu as pg
from tests.support.compare import ROUTES, treated_cells

PANEL = pg.simulate.staggered_panel(60, 20, cohorts=3, rank=2)  # 18 controls; adoption at 14 and 8
Y, ADOPTION = PANEL.Y, PANEL.adoption


def changed(x, index, value):
    x = np.array(x, dtype=float)
    x[index] = value
    return x


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": Y[0]}, r"shape \(20,\)"),
        ({"Y": Y[:, :1]}, "2 or more"),
        ({"Y": Y + 0j}, "complex"),
        ({"Y": Y.astype(str)}, "real numbers"),
        ({"Y": [[1, 2], [3]]}, "rectangular"),
        ({"Y": Y * 1e200}, "Rescale"),
        ({"adoption": ADOPTION[1:]}, r"shape \(59,\).*60 units"),
        ({"adoption": changed(ADOPTION, 7, np.nan)}, "unit 7"),
        ({"adoption": changed(ADOPTION, 7, 3.5)}, "unit 7.*3.5"),
        ({"adoption": changed(ADOPTION, 7, -1)}, "unit 7"),
        ({"adoption": changed(ADOPTION, [7, 9], 0)}, "units 7, 9"),
        ({"adoption": ADOPTION < 20}, "does not say when"),
        ({"adoption": ADOPTION + 2000}, "No cell is treated"),
        ({"adoption": np.minimum(ADOPTION, 18)}, "no control for periods 18, 19"),
        (
            {"adoption": changed(treated_cells(Y, ADOPTION), (59, 12), 0)},
            "off for unit 59.*period 12",
        ),
        (
            {"adoption": changed(treated_cells(Y, ADOPTION), (59, 12), 0.5)},
            "other than 0 and 1.*59",
        ),
        ({"rank": 9}, "9 untreated periods.*units 39, 40.*at most 8"),
        ({"adoption": changed(ADOPTION, slice(2, 18), 17)}, "3 controls.*periods 17, 18, 19"),
        ({"adoption": changed(ADOPTION, slice(1, 18), 19)}, "Fewer than 2.*period 19"),
        ({"rank": 0}, "fixed_effects=True"),
        ({"rank": 2.5}, "rank must be"),
        ({"rank": True}, "rank must be"),
        ({"se": "robust"}, "'placebo'"),
        ({"se": "placebo", "second_order": True}, "second_order"),
        ({"svd": "qr"}, "'gram'"),
        ({"device": "tpu"}, '"cuda"'),
        ({"memory_limit": "lots"}, "500MB"),
        ({"seed": None}, "seed"),
        ({"fixed_effects": "no"}, "True or False"),
        ({"covariates": [Y.T]}, r"shape \(20, 60\)"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(pg.PanelError, match=message):
        pg.staggered(**{"Y": Y, "adoption": ADOPTION, "rank": 2} | change)


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
@pytest.mark.parametrize("cell", [(0, 19), (59, 3)])
def test_a_non_finite_untreated_cell_is_named(move, svd, value, word, cell):
    with pytest.raises(pg.PanelError, match=f"{word}.*unit {cell[0]}.*period {cell[1]}"):
        pg.staggered(move(changed(Y, cell, value)), ADOPTION, 2, svd=svd)


@pytest.mark.parametrize("svd", ROUTES)
@pytest.mark.parametrize(("values", "found"), [(PANEL.mean, 2), (np.ones_like(Y), 1), (0 * Y, 0)])
def test_a_rank_above_the_datas_own(move, svd, values, found):
    with pytest.raises(pg.RankError, match=f"have rank {found}, so they cannot carry rank 3"):
        pg.staggered(move(values), ADOPTION, 3, svd=svd)


@pytest.mark.parametrize("svd", ROUTES)
def test_a_singular_sub_block(move, svd):
    """Each corner has rank 2, but the cells that the two share have rank 1."""
    rng = np.random.default_rng(0)
    loadings, factors = rng.standard_normal((30, 3)), rng.standard_normal((20, 3))
    loadings[:20, 1] = factors[:12, 2] = 0
    with pytest.raises(pg.RankError, match=r"units 20, 21.*periods 12, 13.*singular"):
        pg.four_block(move(loadings @ factors.T), 20, 12, rank=2, svd=svd)


@pytest.mark.parametrize(("n_controls", "n_pre"), [(0, 5), (60, 5), (5, 0), (5, 20), (5.5, 5)])
def test_four_blocks_must_all_exist(n_controls, n_pre):
    with pytest.raises(pg.PanelError, match="must be an integer from 1"):
        pg.four_block(Y, n_controls, n_pre, rank=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.counterfactual(rows=[60]), "rows holds 60"),
        (lambda fit: fit.std_error(cols=[0.5]), "cols must be"),
        (lambda fit: fit.conf_int(alpha=95), "alpha"),
        (lambda fit: fit.conf_int(of="att"), "'effect'"),
        (lambda fit: fit.att("year"), "'period'"),
        (lambda fit: fit.att(weights=np.ones(20)), "one weight a unit"),
        (lambda fit: fit.att(weights=changed(np.ones(60), 59, -1)), "negative"),
        (lambda fit: fit.att(weights=changed(np.ones(Y.shape), (59, 19), np.nan)), "period 19"),
        (lambda fit: fit.att(weights=np.zeros(60)), "nothing to average"),
        (lambda fit: fit.pretrend(0), "periods must"),
        (lambda fit: fit.pretrend(14), "more than 14"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(pg.PanelError, match=message):
        call(pg.staggered(Y, ADOPTION, 2))


def test_treated_cells_without_a_usable_outcome():
    with pytest.raises(pg.PanelError, match="infinite in period 19"):
        pg.staggered(changed(Y, (59, 19), np.inf), ADOPTION, 2).att()
    with pytest.warns(pg.DroppedDataWarning, match="1 treated cell"):
        average = pg.staggered(changed(Y, (59, 19), np.nan), ADOPTION, 2).att()
    assert average.n_cells == PANEL.treated.sum() - 1


def test_the_papers_errors_are_flagged_when_the_fit_eats_the_residuals():
    with pytest.warns(pg.RankWarning) as caught:
        pg.four_block(Y[:8], 3, 12, rank=2)
    assert any("too small" in str(w.message) and w.filename == __file__ for w in caught)
