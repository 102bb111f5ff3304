"""The randomized route: block Krylov iteration, with all corners advanced in each pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data.backend import Host
from .._data.design import Design
from .._data.slab import Slab
from .._data.slabs import Shapes, Slabs, Totals
from .factors import Corners, NotFinite, constants, origins, spare_cells, squared_floor

EXTRA = 2  # vectors beyond the rank; they find a missed factor and measure the gap
# The root mean square error allowed, in standard errors. The worst cell is a few times this.
TOLERANCE = 0.004
MOST_PASSES = 100
_SURVEY_PASSES = 10
_MOST_BLOCKS = 6  # in the Krylov basis before it restarts from its best half


def _multiply(block: Host, active: Host, measure: bool, slab: Slab, totals: Totals) -> None:
    """Add this slab's share of S'S x, for the vectors x of each corner that it is part of."""
    values, n_pre = slab.pre, slab.n_pre
    first = int(np.searchsorted(active, slab.cohort)) * (len(block) // len(active))
    scores = slab.shared(block)[first:, :n_pre] @ values.T
    if measure:
        # A row of ones gets the column sums out of the same product.
        product = slab.wide(slab.xp.concat([scores, slab.zeros(1, slab.size) + 1.0]) @ values)
        totals["products"][first:, :n_pre] += product[:-1, :]
        totals["sums"][slab.cohort, :n_pre] += product[-1, :]
        totals["squares"][slab.cohort, :n_pre] += slab.wide(slab.backend.sum_squares(values, -2))
    else:
        totals["products"][first:, :n_pre] += slab.wide(scores @ values)


@dataclass
class _Operator:
    """Multiplies by each centred corner's Gram matrix, which is never formed."""

    slabs: Slabs
    design: Design
    fixed_effects: bool

    def first(self, block: Host) -> Host:
        """The first product. The same pass measures the corners' sums and sums of squares."""
        design, inside = self.design, ~self.design.treated
        everyone = np.arange(design.k)
        if self.fixed_effects:
            block = np.concatenate([block, constants(design)[:, None]], axis=1)
        totals = self._pass(block, everyone, {"sums": inside.shape, "squares": inside.shape})
        if not all(np.isfinite(total).all() for total in totals.values()):
            raise NotFinite
        self.sums = np.cumsum(totals["sums"], axis=0) * inside
        self.energy = np.sum(np.cumsum(totals["squares"], axis=0) * inside, axis=1)
        self.origin = origins(design, self.sums, self.slabs.reading, self.fixed_effects)
        shift = design.heights[:, None] * self.origin - 2 * self.sums
        self.total = self.energy + np.sum(self.origin * shift, axis=1)
        product = self._shifted(totals["products"], block, everyone)
        if self.fixed_effects:
            self.total -= np.sum(product[:, -1] * block[:, -1], axis=1)
            product = product[:, :-1]
        return self.confine(product, everyone)

    def __call__(self, block: Host, active: Host) -> Host:
        product = self._pass(block, active, {})["products"]
        return self.confine(self._shifted(product, block, active), active)

    def confine(self, block: Host, active: Host) -> Host:
        """Vectors within their corner's periods, and with fixed effects of mean 0."""
        block = block * ~self.design.treated[active, None]
        if self.fixed_effects:
            constant = constants(self.design)[active, None]
            block -= (block @ constant.mT) * constant
        return block

    def _pass(self, block: Host, active: Host, measures: Shapes) -> dict[str, Host]:
        flat = block.reshape(-1, block.shape[2])
        visit = partial(_multiply, flat, active, bool(measures))
        shapes = {"products": flat.shape, **measures}
        return self.slabs.accumulate("Krylov step", visit, shapes, range(active[-1] + 1))

    def _shifted(self, product: Host, block: Host, active: Host) -> Host:
        product = product.reshape(block.shape)
        if not self.origin.any():
            return product
        origin, sums = self.origin[active, None], self.sums[active, None]
        along = block @ origin.mT
        heights = self.design.heights[active, None, None]
        return product - along * sums + (heights * along - block @ sums.mT) * origin


def _orthonormal(block: Host, basis: Host | None = None) -> Host:
    """Orthonormal rows, orthogonal to ``basis``. A row that adds nothing becomes 0."""
    for _ in range(2):
        lengths = np.sqrt(np.vecdot(block, block))[:, :, None]
        block = block / np.where(lengths > 0, lengths, 1.0)
        if basis is not None:
            block -= (block @ basis.mT) @ basis
        squares, turn = np.linalg.eigh(block @ block.mT)
        scale = np.where(squares > 1e-13, squares, np.inf) ** -0.5
        block = (turn * scale[:, None, :]).mT @ block
    return block


def leading_directions(sample: Host, rank: int, fixed_effects: bool) -> Host | None:
    """A first guess at the vectors, from some rows and a power step."""

    def times(thin: Host, matrix: Host) -> Host:
        thin = thin - thin.mean(axis=1, keepdims=True) * fixed_effects
        product = (thin.astype(sample.dtype) @ matrix).astype(np.float64)
        return product - product.mean(axis=1, keepdims=True) * fixed_effects

    block = np.random.default_rng(0).standard_normal((min(rank + 5, *sample.shape), len(sample)))
    with np.errstate(all="ignore"):
        for matrix in (sample, sample.T, sample):
            block = times(_orthonormal(block[None])[0], matrix)
            if not np.isfinite(np.vdot(block, block)):
                return None
    return np.linalg.eigh(block @ block.T)[1].T[::-1][:rank] @ block


def factor_randomized(
    slabs: Slabs,
    design: Design,
    rank: int,
    fixed_effects: bool,
    *,
    seed: int,
    guess: Host | None = None,
    survey: bool = False,
) -> Corners:
    """Iterate until each corner's residual puts its error far below the standard error.

    A ``survey`` waits only for the factors that stand clear of the noise: it serves the choice
    of rank, to which one noise direction is as good as another.
    """
    k, n_periods, width = design.k, design.shape[1], rank + EXTRA
    operator = _Operator(slabs, design, fixed_effects)
    active = np.arange(k)
    block = np.tile(np.random.default_rng(seed).standard_normal((width, n_periods)), (k, 1, 1))
    if guess is not None:
        # A trace of the random start stays, in case the guess is degenerate.
        size = np.sqrt(np.vecdot(guess, guess))[..., None]
        leading = block[:, : guess.shape[-2]]
        leading *= 1e-4 / np.sqrt(n_periods)
        leading += guess / np.where(size > 0, size, 1.0)
    basis = _orthonormal(operator.confine(block, active))
    images = operator.first(basis)
    floor = squared_floor(operator.energy, operator.total, slabs.reading.dtype)

    vectors, squares, errors = np.zeros((k, rank, n_periods)), np.zeros((k, rank)), np.zeros(k)
    for step in range(1, (last := _SURVEY_PASSES if survey else MOST_PASSES) + 1):
        ritz, turn = np.linalg.eigh(basis @ images.mT)
        ritz, turn = np.maximum(ritz[:, ::-1], 0), np.ascontiguousarray(turn.mT[:, ::-1])
        best = turn[:, :width] @ images
        residual = best - ritz[:, :width, None] * (turn[:, :width] @ basis)
        found, directions = _nystrom(ritz[:, :width], best, floor[active])
        vectors[active], squares[active] = directions[:, :rank], found[:, :rank]
        errors[active] = _error(operator, active, ritz, found, residual[:, :rank], floor, survey)
        unsettled = errors[active] > TOLERANCE
        if step == last or not unsettled.any():
            break
        if not unsettled.all():
            active, basis, images = active[unsettled], basis[unsettled], images[unsettled]
            residual, turn = residual[unsettled], turn[unsettled]
        if basis.shape[1] >= _MOST_BLOCKS * width:
            kept = turn[:, : _MOST_BLOCKS // 2 * width]
            basis, images = kept @ basis, kept @ images
        block = _orthonormal(operator.confine(residual, active), basis)
        basis = np.concatenate([basis, block], axis=1)
        images = np.concatenate([images, operator(block, active)], axis=1)

    values = np.sqrt(squares)
    vectors = _in_order(vectors * (values > floor[:, None])[:, :, None])
    left = np.maximum(operator.total - squares.sum(axis=1), 0)
    error = float(errors.max())
    return Corners(
        fixed_effects,
        vectors,
        values,
        left,
        operator.origin,
        operator.energy,
        floor,
        "randomized",
        converged=error <= TOLERANCE,
        error=error,
    )


def _nystrom(ritz: Host, images: Host, floor: Host) -> tuple[Host, Host]:
    """Eigenvalues and directions that are one power step ahead of the Ritz pairs, for free.

    They also show a large factor that the start missed and only the extra vectors touch.
    """
    root = images / np.sqrt(np.where(ritz > floor[:, None] ** 2, ritz, np.inf))[:, :, None]
    squares, turn = np.linalg.eigh(root @ root.mT)
    return np.maximum(squares[:, ::-1], 0), np.ascontiguousarray(turn.mT[:, ::-1]) @ root


def _in_order(vectors: Host) -> Host:
    """Gram-Schmidt, which keeps the leading vectors as they are."""
    for a in range(vectors.shape[1]):
        vector, earlier = vectors[:, a : a + 1], vectors[:, :a]
        vector -= (vector @ earlier.mT) @ earlier
        length = np.sqrt(np.vecdot(vector, vector))[:, :, None]
        vector /= np.where(length > 0, length, 1.0)
    return vectors


def _error(
    operator: _Operator,
    active: Host,
    ritz: Host,
    found: Host,
    residual: Host,
    floor: Host,
    survey: bool,
) -> Host:
    """Each corner's worst vector error, over the error that noise puts in that vector."""
    design, rank = operator.design, residual.shape[1]
    heights, n_pre = design.heights[active, None], design.n_pre[active, None]
    leading = ritz[:, :rank]
    spare = np.maximum(spare_cells(design, rank + operator.fixed_effects)[active, None], 1)
    noise = (
        np.maximum(operator.total[active, None] - found[:, :rank].sum(axis=1, keepdims=True), 0)
        / spare
    )
    edge = noise * (np.sqrt(heights) + np.sqrt(n_pre)) ** 2
    # Early steps understate the next eigenvalue, and the noise's edge bounds it better.
    following = np.maximum(found[:, rank, None], np.minimum(edge, leading / 2))
    lengths = np.sqrt(np.vecdot(residual, residual))
    with np.errstate(divide="ignore", invalid="ignore"):
        angle = lengths / np.maximum(leading - following, 0) * following / leading
        error = angle / np.minimum(1, np.sqrt(noise * n_pre / leading))
    # A residual at the rounding error of the products cannot be improved.
    eps = np.finfo(operator.slabs.reading.dtype).eps
    rounding = 10 * eps * np.sqrt(operator.energy[active, None] * leading) + 1e-15 * ritz[:, :1]
    settled = (lengths <= rounding) | (found[:, :rank] <= floor[active, None] ** 2)
    if survey:
        settled |= (found[:, :rank] < 1.5 * np.maximum(edge, found[:, rank, None])) & (
            ritz.shape[1] > found.shape[1]
        )
    return np.max(np.where(settled, 0.0, np.nan_to_num(error, nan=np.inf)), axis=1, initial=0.0)
