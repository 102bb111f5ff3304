"""The real-valued cuBLAS and cuSOLVER routines behind matmul, eigh and svd, on the host's LAPACK.

Arguments are checked as the libraries document, and operands must be on the current card.
"""

import ctypes as c
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from .link import NOTHING, count, device, store

_TYPES = {0: np.dtype("f4"), 1: np.dtype("f8")}
_BLAS_INVALID, _SOLVER_INVALID = 7, 3
_matmul = np.matmul  # a test may replace NumPy's


def view(address, dtype, shape, steps):
    """Memory of the card as an array; ``steps`` are in items."""
    if 0 in shape:
        return np.empty(shape, dtype)
    size = (1 + sum((n - 1) * s for n, s in zip(shape, steps, strict=True))) * dtype.itemsize
    if not device.emu_on_card(address, size):
        raise ValueError("An operand is not within an allocation on the current card")
    memory = (c.c_char * size).from_address(address)
    return np.ndarray(shape, dtype, memory, strides=[s * dtype.itemsize for s in steps])


def _matrices(address, dtype, rows, columns, ld, transposed=0, batch=1, step=0):
    steps = (step, ld, 1) if transposed else (step, 1, ld)
    return view(address, dtype, (batch, rows, columns), steps)


def _scalar(address, dtype):
    return np.frombuffer(c.string_at(address, dtype.itemsize), dtype)[0]


def _gemm(dtype, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, out, ldc, batch=1, steps=(0, 0, 0)):
    if min(m, n, k) < 0 or lda < max(1, k if ta else m) or ldb < max(1, n if tb else k):
        return _BLAS_INVALID
    if ldc < max(1, m):
        return _BLAS_INVALID
    alpha, beta = _scalar(alpha, dtype), _scalar(beta, dtype)
    a = _matrices(a, dtype, m, k, lda, ta, batch, steps[0])
    b = _matrices(b, dtype, k, n, ldb, tb, batch, steps[1])
    out = _matrices(out, dtype, m, n, ldc, 0, batch, steps[2])
    with np.errstate(all="ignore"):
        out[...] = alpha * _matmul(b.mT, a.mT).mT + (beta * out if beta else 0)
    return 0


def _gemm_plain(dtype, _, *args):
    count("cublas gemm")
    return _gemm(dtype, *args)


def _gemm_ex(_, ta, tb, m, n, k, alpha, a, kind, lda, b, _b, ldb, beta, out, _c, ldc, *__):
    count("cublas gemm")
    return _gemm(_TYPES[kind], ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, out, ldc)


def _gemm_strided(_, ta, tb, m, n, k, alpha, a, kind, lda, sa, b, _b, ldb, sb, beta, out, *rest):
    count("cublas batched gemm")
    _, ldc, sc, batch = rest[:4]
    args = ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, out, ldc
    return _gemm(_TYPES[kind], *args, batch, (sa, sb, sc))


def _gemm_batched(dtype, _, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, out, ldc, batch):
    count("cublas batched gemm")
    pointers = (view(p, np.dtype("u8"), (batch,), (1,)).tolist() for p in (a, b, out))
    return max(
        _gemm(dtype, ta, tb, m, n, k, alpha, x, lda, y, ldb, beta, z, ldc)
        for x, y, z in zip(*pointers, strict=True)
    )


def _geam(dtype, _, ta, tb, m, n, alpha, a, lda, beta, b, ldb, out, ldc):
    """CuPy transposes with it. A term whose factor is 0 is not read."""
    count("cublas geam")
    terms = (_scalar(alpha, dtype), a, lda, ta), (_scalar(beta, dtype), b, ldb, tb)
    total = sum(f * _matrices(x, dtype, m, n, ld, t) for f, x, ld, t in terms if f)
    _matrices(out, dtype, m, n, ldc)[...] = total


def _syevd(_, __, vectors, upper, n, kind, a, lda, _w, w, *rest):
    count("cusolver syevd")
    a, w = _matrices(a, _TYPES[kind], n, n, lda)[0], view(w, _TYPES[kind], (n,), (1,))
    w[:], found, info = get_lapack_funcs("syevd", (a,))(a, compute_v=vectors, lower=not upper)
    if vectors:
        a[:] = found * _signs(n)
    store(rest[-1], info)


def _signs(n):
    """The sign of a vector is the solver's choice, so choose otherwise than NumPy."""
    return (-1) ** np.arange(1, n + 1)


def _gesvd(dtype, _, job_u, job_vt, m, n, a, lda, s, u, ldu, vt, ldvt, work, size, rwork, info):
    count("cusolver gesvd")
    if m < n:
        return _SOLVER_INVALID
    job_u, job_vt, a = chr(job_u), chr(job_vt), _matrices(a, dtype, m, n, lda)[0]
    if np.isfinite(a).all():
        left, values, right, status = get_lapack_funcs("gesvd", (a,))(a, full_matrices=job_u == "A")
        left[:, :n] *= _signs(n)
        right *= _signs(n)[:, None]
    else:
        left, values, right, status = np.nan, np.nan, np.nan, 1
    view(s, dtype, (n,), (1,))[:], a[:] = values, np.nan
    if job_u != "N":
        (a if job_u == "O" else _matrices(u, dtype, m, m if job_u == "A" else n, ldu))[:] = left
    if job_vt != "N":
        (a[:n] if job_vt == "O" else _matrices(vt, dtype, n, n, ldvt))[:] = right
    store(info, status)
    return 0


def _syevd_sizes(_, __, vectors, upper, n, kind, *rest):
    """LAPACK's workspace; cuSOLVER's differs."""
    store(rest[-2], (1 + 6 * n + 2 * n * n) * _TYPES[kind].itemsize, c.c_size_t)
    store(rest[-1], 0, c.c_size_t)


def _handle(out):
    store(out, 1, c.c_void_p)


CALLS = {
    **dict.fromkeys(["cublasCreate", "cusolverDnCreate", "cusolverDnCreateParams"], _handle),
    **dict.fromkeys(["cublasDestroy", "cusolverDnDestroy", "cusolverDnDestroyParams"], NOTHING),
    **dict.fromkeys(["cublasSetStream", "cusolverDnSetStream", "cublasSetMathMode"], NOTHING),
    "cublasGetVersion": lambda _, out: store(out, 120901),
    "cusolverGetProperty": lambda which, out: store(out, (11, 7, 5)[which]),
    "cublasGemmEx": _gemm_ex,
    "cublasSgemmEx": _gemm_ex,
    "cublasGemmStridedBatchedEx": _gemm_strided,
    "cusolverDnXsyevd": _syevd,
    "cusolverDnXsyevd_bufferSize": _syevd_sizes,
}
for _letter, _dtype in zip("SD", _TYPES.values(), strict=True):
    CALLS[f"cublas{_letter}gemm"] = partial(_gemm_plain, _dtype)
    CALLS[f"cublas{_letter}geam"] = partial(_geam, _dtype)
    CALLS[f"cublas{_letter}gemmBatched"] = partial(_gemm_batched, _dtype)
    CALLS[f"cusolverDn{_letter}gesvd"] = partial(_gesvd, _dtype)
    CALLS[f"cusolverDn{_letter}gesvd_bufferSize"] = lambda _, m, n, out: store(out, m + 5 * n)
