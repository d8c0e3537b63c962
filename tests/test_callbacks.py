"""Numbers on their way to the host and back."""

import jax
import numpy as np
import pytest

from jaxboson.callbacks import call_on_host


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
def test_no_digit_is_lost_where_the_call_comes_on_another_thread(dtype):
    given = (np.sqrt(np.arange(12.0) - 5 + 0j) if np.iscomplexobj(dtype(0)) else np.arange(12) / 7).astype(dtype)

    def after_a_long_computation(rows, ballast):
        rows = rows + (ballast @ ballast).sum()
        return call_on_host(np.transpose, jax.ShapeDtypeStruct((4, 3), dtype), rows)

    with jax.enable_x64():
        found = jax.jit(after_a_long_computation)(given.reshape(3, 4), np.zeros((500, 500), dtype))
    np.testing.assert_array_equal(found, given.reshape(3, 4).T, strict=True)
