"""Castle-doctrine laws and homicide in the 50 US states, then a large simulated panel.

The state panel is Cheng and Hoekstra's, from the package causaldata.
"""

import time

import numpy as np
from causaldata import castle

import panelgpu as pg

states = castle.load_pandas().data
result = pg.estimate(states, "l_homicide", "sid", "year", treatment="post", method="blend")
print(result.summary())
print("\nEffects on log homicide, by years since the law:")
print(result.att(by="event").round(3).to_string(index=False))
print("\nThe first few states and years:")
columns = ["sid", "year", "observed", "counterfactual", "effect", "lower", "upper"]
print(result.cells()[columns].head().round(3).to_string(index=False))

panel = pg.simulate.paper_panel(8192)
start = time.perf_counter()
fit = pg.staggered(panel.Y, panel.adoption, rank=3, svd="randomized")
seconds = time.perf_counter() - start
low, high = fit.conf_int()
truth = panel.mean
coverage = np.count_nonzero((low <= truth) & (truth <= high)) / panel.treated.sum()
print(f"\nA simulated 8192 x 8192 panel, on the {fit.diagnostics.route} route:")
print(f"fitted in {seconds:.2f} s; the 95% intervals cover {coverage:.1%} of the treated cells")
