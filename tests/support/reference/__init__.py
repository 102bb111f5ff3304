"""Every standard error, written densely and slowly. Nothing here uses panelgpu.

Read in this order:

corners      the panel, and the SVD of each corner
forecasts    wu, wv and the controls' errors, for one cohort in one period
sizes        the trend by weight
noise_ratio  how noisy a unit is next to others
own          the variance from a treated unit's own noise
controls     the variance from the controls' noise
biases       what is squared and added to an average's variance
dof          degrees of freedom, and how terms combine
tails        the measured tails of a cell's error
intervals    cells and averages: the terms added up
pretrend     the pre-trend check
rank         the automatic rank and its optimism
joint        the fill and the slopes
blend        the blend of ridge forecasts

A cohort is named by its ``date``: its first treated column, and so its number of pre-periods. The
never treated have date T. Vectors over units have length N, and units that take no part have a
weight of 0. ``W`` is an N x T array of weights on treated cells.
"""
