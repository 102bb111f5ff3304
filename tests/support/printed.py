"""The paper's algorithms as printed: dense SVDs, block by block. Nothing here uses panelgpu."""

import numpy as np


def dense_svd(matrix, rank):
    U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    return U[:, :rank], s[:rank], Vt[:rank]


def _factor(matrix, rank, fixed_effects, svd):
    """U, V and the denoised matrix; with fixed effects, U and V start with a column of ones."""
    additive = 0.0
    if fixed_effects:
        additive = matrix.mean(axis=0) + matrix.mean(axis=1, keepdims=True) - matrix.mean()
    U, s, Vt = svd(matrix - additive if fixed_effects else matrix, rank)
    if fixed_effects:
        ones = [np.ones((n, 1)) for n in matrix.shape]
        return np.hstack([ones[0], U]), np.hstack([ones[1], Vt.T]), additive + (U * s) @ Vt
    return U, Vt.T, (U * s) @ Vt


def four_block(M, N1, T1, rank, fixed_effects=False):
    """Algorithm 1: the estimate, weights on controls and on pre-periods, and the noise variance."""
    U, _, _ = _factor(M[:, :T1], rank, fixed_effects, dense_svd)
    _, V, upper = _factor(M[:N1], rank, fixed_effects, dense_svd)
    means = M[:, :T1].mean(axis=1, keepdims=True) * fixed_effects
    wu = U[N1:] @ np.linalg.solve(U[:N1].T @ U[:N1], U[:N1].T)
    wv = V[T1:] @ np.linalg.solve(V[:T1].T @ V[:T1], V[:T1].T)
    used = (rank + 1) * fixed_effects
    variance = np.sum((M[:N1] - upper) ** 2) / ((N1 - used) * (M.shape[1] - used))
    return means[N1:] + wu @ (upper[:, T1:] - means[:N1]), wu, wv, variance


def blocks(adoption, n_periods):
    """For each block: its units, its periods, its controls and its pre-periods' count."""
    adoption = np.minimum(adoption, n_periods).astype(int)
    dates = np.unique(adoption)
    for position, T1 in enumerate(dates[:-1]):
        for start, stop in zip(dates[position:-1], dates[position + 1 :], strict=True):
            between = np.flatnonzero((adoption > T1) & (adoption < stop))
            units, controls = np.flatnonzero(adoption == T1), np.flatnonzero(adoption >= stop)
            yield units, np.arange(start, stop), controls, between, T1


def solved_blocks(Y, adoption, rank, fixed_effects=False):
    Y = np.asarray(Y, dtype=float)
    for units, periods, controls, between, T1 in blocks(adoption, Y.shape[1]):
        M = Y[np.r_[controls, between, units], : periods[-1] + 1]
        estimate, wu, wv, variance = four_block(M, len(controls), T1, rank, fixed_effects)
        rows, cols = slice(-len(units), None), slice(-len(periods), None)
        yield units, periods, controls, estimate[rows, cols], wu[rows], wv[cols], variance


def staggered(Y, adoption, rank, fixed_effects=False):
    """Algorithm 2: counterfactuals and standard errors, NaN in untreated cells."""
    counterfactual, error = np.full((2, *Y.shape), np.nan)
    for units, periods, _, estimate, wu, wv, variance in solved_blocks(
        Y, adoption, rank, fixed_effects
    ):
        leverage = np.sum(wu**2, axis=1)[:, None] + np.sum(wv**2, axis=1)
        counterfactual[np.ix_(units, periods)] = estimate
        error[np.ix_(units, periods)] = np.sqrt(variance * leverage)
    return counterfactual, error


def error_of_sum(Y, adoption, rank, weights, fixed_effects=False):
    """The standard error of a weighted sum, from every noise entry's first-order coefficient."""
    coefficients = np.zeros(Y.shape)
    for units, periods, controls, _, wu, wv, variance in solved_blocks(
        Y, adoption, rank, fixed_effects
    ):
        w, before = weights[np.ix_(units, periods)] * np.sqrt(variance), np.arange(wv.shape[1])
        coefficients[np.ix_(controls, periods)] += wu.T @ w
        coefficients[np.ix_(units, before)] += w @ wv
        coefficients[np.ix_(controls, before)] -= wu.T @ w @ wv
    return np.linalg.norm(coefficients)
