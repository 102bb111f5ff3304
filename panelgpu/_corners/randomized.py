"""The randomized route: block Krylov iteration, with many corners advanced in each pass."""

from collections.abc import Iterator

import numpy as np

from .._data.backend import Host
from .._data.blas import thin_product
from .._data.design import Design
from .._data.slabs import Slabs
from .factors import Corners, Grams, orthonormal_in_order, spare_cells
from .products import Products

EXTRA = 2  # vectors beyond the rank; they find a missed factor and measure the gap
# The root mean square error allowed, in standard errors. The worst cell is a few times this.
TOLERANCE = 0.004
MOST_PASSES = 100
CLEAR_OF_NOISE = 1.5  # a squared singular value over the largest that noise would give
_SURVEY_PASSES = 10
_MOST_BLOCKS = 6  # in the Krylov basis before it restarts from its best half
_FEWEST_VECTORS = 32  # in a pass whose time goes to multiplying, not to reading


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
        product = thin_product(thin.astype(sample.dtype), matrix.T).astype(np.float64)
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
    anchors: Grams,
    seed: int,
    guess: Host | None,
    survey: bool,
    room: float,
) -> Corners:
    """Iterate until each corner's residual puts its error far below the standard error.

    A ``survey`` waits only for the factors that stand clear of the noise: it serves the choice
    of rank, to which one noise direction is as good as another. The corners that share a pass
    keep their bases within ``room`` bytes.
    """
    k, n_periods, width = design.k, design.shape[1], rank + EXTRA
    operator = Products(slabs, design, fixed_effects, anchors)
    start = np.random.default_rng(seed).standard_normal((width, n_periods))
    guess = None if guess is None else np.broadcast_to(guess, (k, *guess.shape[-2:]))
    vectors, (squares, errors) = np.zeros((k, rank, n_periods)), np.zeros((2, k, rank))
    for group in reversed(_groups(slabs, design, width, room)):
        for active, *found in _iterate(operator, group, start, guess, survey):
            vectors[active], squares[active], errors[active] = found

    values, error = np.sqrt(squares), float(np.nanmax(errors, initial=0.0))
    vectors *= (values > operator.floor[:, None])[:, :, None]
    return Corners(
        fixed_effects,
        orthonormal_in_order(vectors),
        values,
        np.maximum(operator.total - squares.sum(axis=1), 0),
        operator.origin,
        operator.energy,
        operator.floor,
        "randomized",
        converged=error <= TOLERANCE,
        error=error,
        settled=int(np.cumprod(np.all(errors <= TOLERANCE, axis=0)).sum()),
        grams=anchors,
    )


def corner_bytes(design: Design, width: int) -> int:
    """Of one corner's Krylov basis and its images at their largest, with their copies."""
    return 8 * 4 * _MOST_BLOCKS * width * design.shape[1]


def _groups(slabs: Slabs, design: Design, width: int, room: float = np.inf) -> list[Host]:
    """Corners that share passes: all that have room, or fewer if passes are cheap."""
    n_vectors, count = design.k * width, 1
    if slabs.may_keep and not slabs.keep:
        # About ten blocks are alive at once, and they should stay below a fifth of the panel.
        count = min(1 + 50 * n_vectors // design.shape[0], n_vectors // _FEWEST_VECTORS, design.k)
    count = max(count, 1 + int(design.k * corner_bytes(design, width) / room))
    return np.array_split(np.arange(design.k), min(count, design.k))


def _first_block(start: Host, guess: Host | None, active: Host) -> Host:
    block = np.tile(start, (len(active), 1, 1))
    if guess is not None:
        # A trace of the random start stays, in case the guess is degenerate.
        guess = guess[active]
        size = np.sqrt(np.vecdot(guess, guess))[..., None]
        leading = block[:, : guess.shape[1]]
        leading *= 1e-4 / np.sqrt(start.shape[1])
        leading += guess / np.where(size > 0, size, 1.0)
    return block


def _iterate(
    operator: Products, active: Host, start: Host, guess: Host | None, survey: bool
) -> Iterator[tuple[Host, Host, Host, Host]]:
    """After each pass: the corners still at work, and their vectors, eigenvalues and errors."""
    width, rank = len(start), len(start) - EXTRA
    basis = _orthonormal(operator.confine(_first_block(start, guess, active), active))
    images = operator.first(basis, active)
    for step in range(1, (last := _SURVEY_PASSES if survey else MOST_PASSES) + 1):
        ritz, turn = np.linalg.eigh(basis @ images.mT)
        ritz, turn = np.maximum(ritz[:, ::-1], 0), np.ascontiguousarray(turn.mT[:, ::-1])
        block = turn[:, :width] @ images
        found, directions = _nystrom(ritz[:, :width], block, operator.floor[active])
        block -= ritz[:, :width, None] * (turn[:, :width] @ basis)  # now the residuals
        errors = _error(operator, active, ritz, found, block[:, :rank], survey)
        yield active, directions[:, :rank], found[:, :rank], errors
        unsettled = np.any(errors > TOLERANCE, axis=1)
        if step == last or not unsettled.any():
            return
        if not unsettled.all():
            active, basis, images = active[unsettled], basis[unsettled], images[unsettled]
            block, turn = block[unsettled], turn[unsettled]
        if basis.shape[1] >= _MOST_BLOCKS * width:
            kept = turn[:, : _MOST_BLOCKS // 2 * width]
            basis, images = kept @ basis, kept @ images
        block = _orthonormal(operator.confine(block, active), basis)
        images = np.concatenate([images, operator(block, active)], axis=1)
        basis = np.concatenate([basis, block], axis=1)


def _nystrom(ritz: Host, images: Host, floor: Host) -> tuple[Host, Host]:
    """Eigenvalues and directions that are one power step ahead of the Ritz pairs, for free.

    They also show a large factor that the start missed and only the extra vectors touch.
    """
    root = images / np.sqrt(np.where(ritz > floor[:, None] ** 2, ritz, np.inf))[:, :, None]
    squares, turn = np.linalg.eigh(root @ root.mT)
    return np.maximum(squares[:, ::-1], 0), np.ascontiguousarray(turn.mT[:, ::-1]) @ root


def _error(
    operator: Products, active: Host, ritz: Host, found: Host, residual: Host, survey: bool
) -> Host:
    """Each vector's error, over the error that noise puts in it; NaN if a survey waives it."""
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
    settled = (lengths <= rounding) | (found[:, :rank] <= operator.floor[active, None] ** 2)
    error = np.where(settled, 0.0, np.nan_to_num(error, nan=np.inf))
    if survey and ritz.shape[1] > found.shape[1]:
        error[found[:, :rank] < CLEAR_OF_NOISE * np.maximum(edge, found[:, rank, None])] = np.nan
    return error
