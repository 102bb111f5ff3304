"""The plan of a fit: what it shows, and that queries leave it alone."""

import json
from dataclasses import fields

import numpy as np

import panelgpu as pg
from panelgpu._model.plan import Plan


def fit(n_units):
    panel = pg.simulate.staggered_panel(n_units, 20, cohorts=3, rank=2)
    return pg.staggered(panel.Y, panel.adoption, "auto", fixed_effects=True, se="placebo")


def test_diagnostics_show_every_switch_with_its_reason_as_json():
    shown = json.loads(json.dumps(fit(100).diagnostics.plan))
    assert set(shown) == {field.name for field in fields(Plan)} - {"reasons"}
    assert shown["nested_cross_validation"]["value"] is True
    assert "there are 100" in shown["nested_cross_validation"]["reason"]


def test_the_switches_follow_the_size():
    small, large = (fit(n)._solution.plan for n in (100, 80_000))
    assert (small.pilot_sample, small.equal_noise) == (None, False)
    assert (large.nested_cross_validation, large.equal_noise) == (False, True)
    assert min(large.pilot_sample) > 1


def test_no_query_changes_the_plan_or_a_later_answer():
    asked, fresh = fit(80_000), fit(80_000)
    asked.att("event", weights=np.arange(80_000) % 7)
    asked.pretrend()
    assert asked._solution.plan == fresh._solution.plan
    assert asked.att().std_error == fresh.att().std_error
