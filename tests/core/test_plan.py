"""The plan of a fit: what it shows, and that queries leave it alone."""

import json
import re
from dataclasses import fields

import numpy as np
import pytest

import panelgpu as pg
from bench.memory import peak_bytes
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


@pytest.mark.parametrize(("rank", "method"), [(2, "factor"), ("auto", "blend")])
def test_a_limit_too_small_for_many_cohorts_names_one_that_holds(rank, method):
    panel = pg.simulate.staggered_panel(1500, 260, cohorts=150, rank=2)

    def analyse(limit):
        options = {"method": method, "fixed_effects": True, "se": "placebo", "memory_limit": limit}
        return pg.staggered(panel.Y, panel.adoption, rank, **options).att("event")

    with pytest.raises(pg.PanelError, match="memory_limit of at least") as refusal:
        analyse("34MB")
    named = int(re.search(r"at least (\d+) MB", str(refusal.value))[1])
    assert peak_bytes(lambda: analyse(f"{named}MB")) < 1e6 * named
