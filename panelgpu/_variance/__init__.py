"""The formula of every variance, as functions of the sums in `_sums`. Nothing here reads data.

To first order, the error of unit i's counterfactual in period t is (the paper's Theorem 1)::

    sum_j u_ij e_jt  +  sum_s v_ts e_is
    control term        own term

where j runs over the controls and s over the unit's pre-periods. The error of an average adds these
with its weights. A kind of standard error says how large the noise e is. Tables of the weights u
and v are called ``wu`` and ``wv``.
"""
