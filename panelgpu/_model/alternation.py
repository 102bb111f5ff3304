"""Fit the joint model by alternating least squares, with Anderson acceleration."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slabs import Slabs
from .._errors import Labels, RankError
from .joint import Joint
from .starting import check_slopes, start_joint

TOLERANCE = 0.005  # the last step, in standard errors
MOST_STEPS = 500
_MEMORY = 6  # earlier steps that the acceleration combines
_DEPENDENT_STEPS = 1e-8  # share of the largest step's size below which an earlier one adds nothing
_OVERSHOOT = 1.001  # growth of the residual that rounding and the moving prior cannot explain
_TINY = 1e-300  # keeps a panel of zeros, or a period without units, from dividing by 0
_JITTER = 1e-10  # share of a period's curvature that keeps collinear loadings solvable
_EXACT = 1e-24  # residual over signal, in squares, at which a float64 fit counts as exact
_LEAST_VARIANCE = 1e-14  # of a surplus factor's scores, as a share of the signal


@dataclass(frozen=True)
class _Step:
    joint: Joint  # with the new prior and covariance, but not yet moved
    change: Host  # of the tables and the slopes, flat
    weights: Host  # put the change in standard errors
    size: float  # over the tolerance
    residual: float


@dataclass
class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    history: list[tuple[Host, Host]] = field(default_factory=list)

    def __call__(self, point: Host, change: Host, weights: Host) -> Host:
        self.history = [*self.history[-_MEMORY:], (point + change, change)]
        targets, changes = (np.diff(np.array(x), axis=0) for x in zip(*self.history, strict=True))
        mix = np.linalg.lstsq((changes * weights).T, change * weights, rcond=_DEPENDENT_STEPS)[0]
        return point + change - mix @ targets


def _flat(joint: Joint) -> Host:
    return np.concatenate([joint.tables.ravel(), joint.slopes])


def _moved(joint: Joint, point: Host) -> Joint:
    tables, slopes = np.split(point, [joint.tables.size])
    return replace(joint, tables=tables.reshape(joint.tables.shape), slopes=slopes)


def _measure_step(slabs: Slabs, joint: Joint, counts: Host, n_units: int, labels: Labels) -> _Step:
    layers, size, n_periods = joint.tables.shape
    fixed, eps = int(joint.fixed_effects), float(np.finfo(slabs.reading.dtype).eps)
    q = len(joint.prior)
    latent = slice(fixed, q)  # the loadings that are estimated
    shapes = {
        "gradient": joint.tables.shape,
        "curvature": (size * size, n_periods),
        "loadings": (size, size),
        "products": (layers, layers),
        "clusters": (layers - 1, layers - 1),
        "parameters": (1,),
    }
    totals = slabs.accumulate("Fitting jointly", joint.add_step, shapes)
    if not all(np.isfinite(total).all() for total in totals.values()):
        raise np.linalg.LinAlgError
    products, loadings, gradient = totals["products"], totals["loadings"], totals["gradient"]
    spare = max(counts.sum() - totals["parameters"][0] - size * (n_periods - q) - layers + 1, 1)
    signal = np.trace(loadings[latent, latent]) / n_periods + n_units * np.mean(joint.origin**2)
    rounding = (10 * eps) ** 2 * signal / n_units + _TINY
    noise = products[0, 0] / spare + rounding

    # A period with few units gets a prior too: its factors are about as large as the others'.
    factors = np.zeros_like(joint.tables[0])
    factors[latent] = joint.tables[0, latent]
    squares = np.mean(factors**2, axis=1)
    ridge = np.outer(counts <= 2 * size, noise / np.where(squares > 0, squares, np.inf))
    gradient[0] -= ridge.T * factors
    curvature = totals["curvature"].T.reshape(n_periods, size, size)
    diagonal = np.einsum("taa->ta", curvature)
    diagonal += ridge + _JITTER * diagonal + _TINY
    moves = np.linalg.solve(curvature, gradient.T).T
    partial = products - np.einsum("jat,lat->jl", gradient, moves)
    check_slopes(partial[1:, 1:], np.diag(products)[1:], "the factors", labels)
    bread = np.linalg.inv(partial[1:, 1:])
    slopes = bread @ partial[1:, 0]
    moves[0] -= np.tensordot(slopes, joint.tables[1:] + moves[1:], 1)
    # Moves within the span of the basis change no fitted value, so they are left out.
    moves -= moves @ np.linalg.pinv(joint.basis) @ joint.basis

    scales = np.r_[noise, np.diag(partial)[1:] / counts.sum()]
    sizes = np.einsum("jat,tab,jbt->j", moves, curvature, moves)
    allowed = TOLERANCE**2 * size * n_periods * scales
    allowed[0] += rounding * counts.sum()
    allowed[1:] = TOLERANCE**2 * np.diag(partial)[1:]  # these only scale the slopes' variance
    slope_size = slopes @ partial[1:, 0] / (TOLERANCE**2 * noise + rounding * counts.sum())

    exact = products[0, 0] <= max(rounding, _EXACT * signal / n_units) * counts.sum()

    variance = loadings[latent, latent] / n_units
    if fixed:  # the prior is centred, so the period effects take the mean loading
        mean = loadings[0, latent] / n_units
        variance = variance - np.outer(mean, mean)
        moves[0, 0] += mean @ factors[latent]
    products_v = factors[latent] @ factors[latent].T
    prior = np.zeros((q, q))
    floor = noise + _LEAST_VARIANCE * np.trace(variance @ products_v)
    prior[latent, latent] = noise * np.linalg.inv(variance + floor * np.linalg.inv(products_v))
    prior[latent, latent] += 100 * eps * products_v
    covariance = bread @ totals["clusters"] @ bread * n_units / (n_units - 1)
    weights = np.sqrt(diagonal.T / scales[:, None, None]).ravel()
    return _Step(
        replace(joint, prior=prior, covariance=covariance),
        np.concatenate([moves.ravel(), slopes]),
        np.concatenate([weights, np.sqrt(np.diag(partial)[1:] / noise)]),
        0.0 if exact else float(max(np.max(sizes / allowed), slope_size)),
        float(products[0, 0]),
    )


def fit_joint(
    slabs: Slabs,
    design: Design,
    observed: Host,
    rank: int,
    fixed_effects: bool,
    labels: Labels,
    most_steps: int | None = None,
) -> Joint:
    """Iterate until a step is far below the standard errors, or for ``most_steps``."""
    joint = start_joint(slabs, design, observed, rank, fixed_effects, labels)
    counts, n_units = observed.sum(axis=0), int(design.heights[-1])
    accelerate, previous = _Anderson(), None
    for iteration in range(1, (most_steps or MOST_STEPS) + 1):
        try:
            step = _measure_step(slabs, joint, counts, n_units, labels)
        except np.linalg.LinAlgError:
            raise RankError(
                f"The observed cells do not determine a model of rank {rank}, so the fill and the "
                "slopes cannot be estimated. Use a lower rank, or rescale Y if it is huge."
            ) from None
        if (
            previous
            and len(accelerate.history) > 1
            and step.residual > _OVERSHOOT * previous.residual
        ):
            step, accelerate = previous, _Anderson()  # the extrapolation overshot
        point = _flat(step.joint)
        joint = replace(
            step.joint, iterations=iteration, converged=iteration > 1 and step.size <= 1
        )
        if joint.converged:
            return _moved(joint, point + step.change)
        joint, previous = _moved(joint, accelerate(point, step.change, step.weights)), step
    return joint
