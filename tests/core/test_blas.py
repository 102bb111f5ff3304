"""Thin products are right however they are split."""

from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from panelgpu._data import blas


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    count=st.integers(0, 40),
    height=st.sampled_from([1, 32, 120, 601, 1200]),
    length=st.sampled_from([1, 32, 77, 900]),
    order=st.sampled_from("CF"),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_a_thin_product_is_exact_on_whole_numbers(count, height, length, order, dtype):
    rng = np.random.default_rng(0)
    thin, values = (rng.integers(-9, 10, (n, length + 3)) for n in (count, height))
    expected = thin[:, :length] @ values[:, :length].T
    thin, values = thin.astype(dtype), values.astype(dtype, order=order)
    with mock.patch.object(blas, "_has_direct_kernels", lambda: True):
        found = blas.thin_product(thin[:, :length], values[:, :length])
    assert found.dtype == dtype
    np.testing.assert_array_equal(found, expected)
