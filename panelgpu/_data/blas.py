"""What suits the BLAS under NumPy."""

from functools import cache
from typing import Any

import numpy as np

# OpenBLAS on AVX-512 multiplies small operands where they lie. Larger ones it first copies into
# its own layout, which takes most of the time of a thin product.
_DIRECT_CPUS = {"SkylakeX", "Cooperlake", "SapphireRapids"}
_DIRECT_STEPS, _DIRECT_OUTPUTS, _SHORTEST = 10**6, 1200, 32
_THICKEST = 36  # with more vectors the copy pays for itself


@cache
def controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _has_direct_kernels() -> bool:
    kinds = {getattr(blas, "architecture", None) for blas in controller().lib_controllers}
    return bool(kinds) and kinds <= _DIRECT_CPUS


def thin_product(thin: np.ndarray, values: np.ndarray) -> np.ndarray:
    """``thin @ values.T``, a few rows of ``values`` at a time where that is faster."""
    (count, length), height = thin.shape, len(values)
    step = min(_DIRECT_STEPS // max(thin.size, 1), _DIRECT_OUTPUTS // max(count, 1)) // 4 * 4
    suits = 1 < count <= _THICKEST and length >= _SHORTEST and 0 < step < height
    if not (suits and values.strides[1] == values.itemsize and _has_direct_kernels()):
        return thin @ values.T
    whole, result = height - height % step, np.empty((count, height), np.result_type(thin, values))
    parts = result[:, :whole].reshape(count, -1, step).swapaxes(0, 1)
    np.matmul(thin, values[:whole].reshape(-1, step, length).mT, out=parts)
    result[:, whole:] = thin @ values[whole:].T
    return result
