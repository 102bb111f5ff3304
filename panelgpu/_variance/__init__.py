"""The formula of every variance, as functions of the sums in `_sums`. Nothing here reads data.

To first order, the error of unit i's counterfactual in period t is (the paper's Theorem 1)::

    sum_j wu_ij e_jt  +  sum_s wv_ts e_is
    the control term     the own term

where j runs over the controls and s over the unit's pre-periods. The error of an average adds these
with its weights. A kind of standard error says how large the noise e is.
"""
