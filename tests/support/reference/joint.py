"""The slopes. A fit iterates for them, and stops at 0.005 standard errors."""

import numpy as np

from .corners import factor_corner


def tangent_space(loadings, factors):
    """NT x q(N + T): how each cell of ``loadings @ factors.T`` moves with each parameter."""
    by_loading = np.kron(np.eye(len(loadings)), factors)
    return np.hstack([by_loading, np.kron(loadings, np.eye(len(factors)))])


def fit_slopes(panel, X):
    """Least squares for slopes and factors together, by Gauss-Newton from ``panel``'s own fit.

    Gives the change to the slopes that ``panel.Y`` is already net of, their covariance clustered by
    unit, and each cell's exposure: the part of the covariates that the factors cannot mimic.
    """
    seen, start = panel.observed, factor_corner(panel, panel.T, panel.rank)
    M = np.zeros(panel.Y.shape)
    for i in range(panel.N):
        scores = np.linalg.lstsq(start.V[seen[i]], (panel.Y[i] - start.origin)[seen[i]])[0]
        M[i] = start.origin + start.V @ scores
    step = np.zeros(X.shape[2])
    for _ in range(100):
        M, J = _low_rank(panel, M)
        used = J[seen.ravel()]
        gram = used.T @ used + 1e-10 * np.eye(J.shape[1])  # rotations change no cell
        data = np.dstack([panel.Y - M, X])
        mimicked = (J @ np.linalg.solve(gram, used.T @ data[seen])).reshape(data.shape)
        y, exposure = (data - mimicked)[:, :, 0], (data - mimicked)[:, :, 1:]
        before, step = step, np.linalg.lstsq(exposure[seen], y[seen])[0]
        M = M + mimicked[:, :, 0] - mimicked[:, :, 1:] @ step
        if np.abs(step - before).max() < 1e-7:
            break
    errors = np.where(seen, y - exposure @ step, 0.0)
    bread = np.linalg.inv(exposure[seen].T @ exposure[seen])
    by_unit = np.einsum("itm,it->im", exposure, errors)
    covariance = bread @ by_unit.T @ by_unit @ bread * panel.N / (panel.N - 1)
    return step, covariance, exposure


def _low_rank(panel, M):
    """The nearest matrix that the model allows, and the model's tangent space there."""
    additive = (M.mean(axis=0) + M.mean(axis=1, keepdims=True) - M.mean()) * panel.fixed_effects
    U, s, Vt = np.linalg.svd(M - additive, full_matrices=False)
    U, s, V = U[:, : panel.rank], s[: panel.rank], Vt[: panel.rank].T
    nearest = additive + (U * s) @ V.T
    if panel.fixed_effects:
        U, V = (np.column_stack([np.ones(len(x)), x]) for x in (U, V))
    return nearest, tangent_space(U, V)
