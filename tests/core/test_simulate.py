import numpy as np
import pytest

import panelgpu as pg
from panelgpu.simulate import paper_panel, staggered_panel


def test_the_papers_ensemble():
    panel = paper_panel(mu=4.0, nu=0.01, omega=2.0)
    for side, level in ((panel.loadings, 4.0), (panel.factors, 0.01)):
        np.testing.assert_allclose(side.T @ side, np.eye(3), atol=1e-12)
        assert np.sqrt(500 / 3) * np.linalg.norm(side[-1]) == pytest.approx(level)
    np.testing.assert_array_equal(
        np.unique(panel.adoption, return_counts=True), [[200, 400, 500], [100, 200, 200]]
    )
    assert np.std(panel.Y - panel.mean) == pytest.approx(2 / 500, rel=0.01)


def test_the_oracle_variance_is_what_the_fit_estimates():
    panel = paper_panel(omega=0.01)
    error = pg.staggered(panel.Y, panel.adoption).std_error()
    for cell in ((-1, -1), (-1, 250), (300, 450)):
        assert error[cell] ** 2 == pytest.approx(panel.oracle_variance(*cell), rel=0.04)


def test_a_staggered_panel_has_the_design_and_noise_asked_for():
    panel = staggered_panel(
        4000, 50, cohorts=7, noise=2.0, effect=3.0, autocorrelation=0.7, noise_spread=0.3
    )
    noise = panel.Y - panel.mean - 3.0 * panel.treated
    assert len(np.unique(panel.adoption)) == 7
    assert (np.mean(panel.adoption == 50), panel.adoption.min()) == (0.3, 20)
    assert np.std(noise) == pytest.approx(2.0, rel=0.03)
    assert np.mean(noise[:, 1:] * noise[:, :-1]) / np.var(noise) == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda: paper_panel(mu=13.0),
        lambda: paper_panel(rank=0),
        lambda: staggered_panel(50, 10, cohorts=9),
        lambda: paper_panel(50).oracle_variance(0, 0),
    ],
)
def test_impossible_requests_are_refused(make):
    with pytest.raises(pg.PanelError):
        make()
