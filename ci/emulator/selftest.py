"""The emulator against NumPy, on the kinds of call that it must serve."""

import cudaemu
import cupy
import numpy as np

rng = np.random.default_rng(0)
CASES = {
    "ufuncs": lambda xp, a: xp.where(a > 0, xp.exp(a) + 2, xp.maximum(a, -1) / 3),
    "sums": lambda xp, a: a.sum() + a.sum(0) + a.sum(1)[:, None] + a[::2, ::3].sum(),
    "other reductions": lambda xp, a: xp.count_nonzero(a > 0, axis=1) + a.argmax(1) + a.min(),
    "product": lambda xp, a: a.T @ a[:, :7] + a[0] @ a[1],
    "batched product": lambda xp, a: a.reshape(7, -1, 150) @ a.T[:, :3],
    "eigh": lambda xp, a: (lambda w, v: v * w @ v.T)(*xp.linalg.eigh(a.T @ a)),
    "svd": lambda xp, a: (lambda u, s, v: u * s @ v)(*xp.linalg.svd(a, full_matrices=False)),
    "scans": lambda xp, a: xp.cumsum(a, axis=0) + xp.cumsum(a).reshape(a.shape),
    "masks": lambda xp, a: a[a > 1] + xp.nonzero(a > 1)[0],
    "sort": lambda xp, a: xp.searchsorted(xp.sort(a.ravel()), a[0]),
    "joins": lambda xp, a: xp.concatenate([a[xp.arange(9) * 2], a[:5]]),
}
for dtype, tolerance in (("float64", 1e-11), ("float32", 1e-4)):
    a = rng.standard_normal((700, 150)).astype(dtype)
    for name, case in CASES.items():
        found, expected = case(cupy, cupy.asarray(a)).get(), case(np, a)
        assert found.dtype == expected.dtype and found.shape == expected.shape, (name, dtype)
        assert abs(found - expected).max() <= tolerance * abs(expected).max(), (name, dtype)
print(f"CuPy {cupy.__version__} agrees with NumPy in {cudaemu.counts()['launch']} launches.")
