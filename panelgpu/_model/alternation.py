"""Fit the joint model by alternating least squares, with quasi-Newton extrapolation."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import CLUSTERS
from .._data.slabs import Slabs
from .._errors import Labels, RankError
from .elimination import symmetric
from .joint import Joint
from .starting import additive_start, check_slopes, with_factors, without_shared_factors

TOLERANCE = 0.005  # the last step, in standard errors
MOST_STEPS = 500
FEW_STEPS = 6  # enough to compare two starts, or to fill the holes for a choice of rank
_DIFFERENT = 0.001  # share of the residual sum of squares; two ways to one minimum differ by less
_ERROR_LEFT = 0.01  # in estimates, over their standard errors, after the passes over all rows
_THROUGH_SLOPES = 0.02  # the share of an error in the tables that is taken to reach the slopes
_STALE = 0.04  # share of the slopes' variance that the error of a sample's fit may add
_WHOLE = 0.9  # the leverage from which a slope rests on one cluster
_ANDERSON, _MEMORY = 6, 12  # earlier steps that Anderson's extrapolation combines, and L-BFGS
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
class _QuasiNewton:
    """The next point, from the alternating step d and the moves so far.

    Anderson's (1965) extrapolation is the quicker on an easy problem, but is drawn to saddle points
    too. So after its few steps L-BFGS (Nocedal, 1980) takes over, with the gradient ``weights^2 d``
    and only those moves along which it fell.
    """

    history: list[tuple[Host, Host]] = field(default_factory=list)  # moves, and the falls in d
    last: tuple[Host, Host] | None = None

    def __call__(self, point: Host, change: Host, weights: Host) -> Host:
        if self.last is not None:
            self.history = [*self.history[-_MEMORY:], (point - self.last[0], self.last[1] - change)]
        self.last, shares = (point, change), []
        if 0 < len(self.history) <= _ANDERSON:
            moves, falls = map(np.array, zip(*self.history, strict=True))
            mix = np.linalg.lstsq((falls * weights).T, change * weights, rcond=_DEPENDENT_STEPS)[0]
            return point + change + mix @ (moves - falls)
        pairs = [(s, y, (s * weights) @ (y * weights)) for s, y in self.history]
        pairs = [pair for pair in pairs if pair[2] > 0]
        for move, fall, curvature in reversed(pairs):
            shares.append((move * weights) @ (change * weights) / curvature)
            change = change - shares[-1] * fall
        for (move, fall, curvature), share in zip(pairs, reversed(shares), strict=True):
            change = change + (share - (fall * weights) @ (change * weights) / curvature) * move
        return point + change


def _flat(joint: Joint) -> Host:
    return np.concatenate([joint.tables.ravel(), joint.slopes])


def _moved(joint: Joint, point: Host) -> Joint:
    tables, slopes = np.split(point, [joint.tables.size])
    return replace(joint, tables=tables.reshape(joint.tables.shape), slopes=slopes)


def cluster_jackknife(scores: Host, curvatures: Host, total: Host) -> tuple[Host, float]:
    """The slopes' covariance by leaving out each of G clusters (CR3), and its degrees of freedom.

    ``scores`` (G x m) are the clusters' sums s_g of covariate times residual, ``curvatures``
    (G x m x m) their shares H_g of the ``total`` H. With ``d_g = (H - H_g)^-1 s_g`` the covariance
    is ``(G - 1) / G sum_g d_g d_g'`` (MacKinnon, Nielsen and Webb, 2023). The degrees of freedom
    are the effective number of clusters, ``(sum h_g)^2 / sum h_g^2``, less 1, for the slope whose
    leverages h_g are least even. They are 0 if one cluster alone shows some slope.
    """
    bread, count = np.linalg.inv(total), np.count_nonzero(curvatures.any(axis=(1, 2)))
    leverage = np.einsum("gaa->ga", bread @ curvatures @ bread) / np.diag(bread)
    if count < 2 or leverage.max() >= _WHOLE:
        return bread, 0.0
    changes = np.linalg.solve(total - curvatures, scores[:, :, None])[:, :, 0]
    effective = leverage.sum(axis=0) ** 2 / np.sum(leverage**2, axis=0)
    return changes.T @ changes * (count - 1) / count, max(float(effective.min()) - 1, 1.0)


@dataclass(frozen=True, eq=False)
class Observed:
    """A panel to fit, with its k x T counts of observed untreated cells."""

    slabs: Slabs
    design: Design
    counts: Host
    labels: Labels

    @property
    def has_holes(self) -> bool:
        return bool(self.counts.sum() < self.design.sizes @ self.design.n_pre)


def _step(panel: Observed, joint: Joint) -> _Step:
    """One pass: the step of alternating least squares, with a Gauss-Newton step in the slopes."""
    try:
        return _measure_step(panel, joint)
    except np.linalg.LinAlgError:
        raise RankError(
            f"The observed cells do not determine a model of rank "
            f"{joint.rank}, so the fill and the slopes cannot be "
            "estimated. Use a lower rank, or rescale Y if it is huge."
        ) from None


def _measure_step(panel: Observed, joint: Joint) -> _Step:
    slabs, labels = panel.slabs, panel.labels
    counts, n_units = panel.counts.sum(axis=0), int(panel.design.heights[-1])
    n_clusters = int(slabs.arrays[CLUSTERS].max()) + 1 if CLUSTERS in slabs.arrays else 0
    layers, size, n_periods = joint.tables.shape
    fixed, eps = int(joint.fixed_effects), float(np.finfo(slabs.reading.dtype).eps)
    q = len(joint.prior)
    latent = slice(fixed, q)  # the loadings that are estimated
    shapes = {
        "gradient": joint.tables.shape,
        "curvature": (size * (size + 1) // 2, n_periods),
        "loadings": (size * (size + 1) // 2,),
        "products": (layers, layers),
        "meat": (layers - 1, layers - 1),
        "clusters": (n_clusters, (layers - 1) * layers),
        "parameters": (1,),
    }
    totals = slabs.accumulate("Fitting jointly", joint.add_step, shapes, banded=True)
    if not all(np.isfinite(total).all() for total in totals.values()):
        raise np.linalg.LinAlgError
    products, gradient = totals["products"], totals["gradient"]
    loadings, curvature = symmetric(totals["loadings"]), symmetric(totals["curvature"].T)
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
    covariance, dof = bread @ totals["meat"] @ bread * n_units / (n_units - 1), n_units - 1.0
    if n_clusters and slopes.size:
        sums = totals["clusters"].reshape(n_clusters, layers - 1, layers)
        scores = sums[:, :, 0] - sums[:, :, 1:] @ slopes  # at the slopes after this step
        clustered, dof = cluster_jackknife(scores, sums[:, :, 1:], products[1:, 1:])
        covariance = clustered if dof else covariance
    weights = np.sqrt(diagonal.T / scales[:, None, None]).ravel()
    return _Step(
        replace(joint, prior=prior, covariance=covariance, dof=dof),
        np.concatenate([moves.ravel(), slopes]),
        np.concatenate([weights, np.sqrt(np.diag(partial)[1:] / noise)]),
        0.0 if exact else float(max(np.max(sizes / allowed), slope_size)),
        float(products[0, 0]),
    )


def _iterate(panel: Observed, joint: Joint) -> Iterator[tuple[_Step, Joint]]:
    """Each step, and the model after it. It ends once a step is far below the standard errors."""
    accelerate, previous = _QuasiNewton(), None
    for iteration in range(1, MOST_STEPS + 1):
        step = _step(panel, joint)
        if previous and accelerate.history and step.residual > _OVERSHOOT * previous.residual:
            step, accelerate = previous, _QuasiNewton()  # the extrapolation overshot
        point, converged = _flat(step.joint), iteration > 1 and step.size <= 1
        joint = replace(step.joint, iterations=joint.iterations + 1, converged=converged)
        if converged:
            yield step, _moved(joint, point + step.change)
            return
        joint, previous = _moved(joint, accelerate(point, step.change, step.weights)), step
        yield step, joint


def fit_joint(panel: Observed, rank: int, fixed_effects: bool, roughly: bool = False) -> Joint:
    """Iterate from the better of two starts, to the end or ``roughly``, for a few steps."""
    slabs, design, counts = panel.slabs, panel.design, panel.counts

    def begin(start: Joint) -> tuple[_Step, Joint, Iterator[tuple[_Step, Joint]]]:
        steps = _iterate(panel, with_factors(slabs, design, counts, start, rank, fixed_effects))
        return *list(islice(steps, FEW_STEPS))[-1], steps

    additive = additive_start(slabs, design, counts, fixed_effects, panel.labels)
    step, joint, steps = begin(additive)
    if rank and joint.slopes.size:
        other = without_shared_factors(slabs, design, additive, rank)
        gap = (other.slopes - joint.slopes) * step.weights[joint.tables.size :]
        # Slopes that would hardly change the residual sum of squares lead to the same minimum.
        if gap @ gap > _DIFFERENT * counts.sum():
            second = begin(other)
            if second[0].residual < (1 - _DIFFERENT) * step.residual:
                step, joint, steps = second
    return joint if roughly else deque(chain([(step, joint)], steps), maxlen=1)[0][1]


def _reach(panel: Observed, joint: Joint) -> Host:
    """For each period, the share of an error in its table that reaches an estimate by the fill.

    Filled cells shape only the corners' bases, in proportion to their share. A regression on the
    controls makes up for an error in its basis, except as far as the scores are noise or the
    cohorts lack different periods.
    """
    design, factors = panel.design, slice(int(joint.fixed_effects), None)
    units = design.sizes[:, None] * ~design.treated
    shares, total = (units - panel.counts) / np.maximum(units, 1), units.sum(axis=0)
    filled = np.sqrt(np.sum(units * shares**2, axis=0) / panel.counts.sum(axis=0))
    uneven = np.sqrt(
        np.sum(units * (shares - np.sum(units * shares, axis=0) / total) ** 2, 0) / total
    )
    basis = joint.basis[factors]
    noise = np.linalg.eigvals(np.linalg.solve(basis @ basis.T, joint.prior[factors, factors])).real
    return filled * np.minimum(noise.max(initial=0) + uneven, 1)


def refine_joint(panel: Observed, sample: Observed, joint: Joint) -> Joint:
    """From a fit to a sample, step on all rows until no estimate could tell the difference.

    An error in the tables reaches the estimates only through the filled cells, and an error in the
    slopes directly. The sample says what the next step would be without a pass: it is the last
    one, plus the change in the sample's own.
    """
    design, n_periods, reach = panel.design, panel.design.shape[1], _reach(panel, joint)
    joint = replace(joint, has_holes=panel.has_holes)
    spacing = design.heights[-1] / sample.design.heights[-1]
    if not joint.slopes.size and np.sqrt(spacing * np.mean(reach**2)) <= _ERROR_LEFT:
        return joint

    if joint.slopes.size:  # the slope's own next step may be small by chance
        reach = np.maximum(reach, _THROUGH_SLOPES)

    def size(change: Host, weights: Host, reach: Host | float) -> float:
        tables, slopes = np.split(change * weights, [joint.tables.size])
        tables = tables[: joint.tables[0].size].reshape(-1, n_periods) * reach
        return float(np.sqrt(np.mean(tables**2) + slopes @ slopes))

    before = _step(sample, joint).change
    for step, joint in _iterate(panel, joint):  # noqa: B020
        after = _step(sample, joint).change
        last, ahead = (
            size(x, step.weights, 1.0) for x in (step.change, step.change + after - before)
        )
        left = size(step.change + after - before, step.weights, reach)
        if ahead < last and left <= _ERROR_LEFT * (1 - ahead / last):
            joint = replace(joint, converged=True)
            break
        before = after
    if CLUSTERS in panel.slabs.arrays and joint.slopes.size:
        # All units of a cluster shared the error that the period effects had before the last step.
        shares = np.bincount(panel.slabs.arrays[CLUSTERS][:, 0]) / design.shape[0]
        if shares @ shares * last**2 > _STALE:
            fresh = _step(panel, joint).joint
            joint = replace(joint, covariance=fresh.covariance, dof=fresh.dof)
    return joint
