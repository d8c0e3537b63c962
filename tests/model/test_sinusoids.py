"""Where a user's function is a pure sinusoid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxboson.model.envelopes.sinusoids import sinusoids
from tests.reference import TAU

TAUS = np.linspace(0, 1, 2**15 + 1)[None]


@given(st.floats(30, 3000), st.floats(0, 6), st.floats(-2, 2), st.floats(0, 0.3), st.sampled_from([0, 1j]))
def test_a_sinusoid_is_found_up_to_where_it_ends(frequency, phase, offset, start, quadrature):
    def sample(t):
        angle = TAU * frequency * t + phase
        return np.exp(-(np.minimum(t - start, 0) ** 2) / 0.01) * (offset + np.cos(angle) + quadrature * np.sin(angle))

    (found,) = sinusoids(sample, TAUS, sample(TAUS))
    assert start - 1e-4 <= TAUS[0, found.first] <= start + 0.01
    assert TAUS[0, found.last] == 1
    assert found.frequency.item() == pytest.approx(frequency, rel=1e-13)


@pytest.mark.parametrize(
    "sample",
    [
        lambda t: np.cos(600 * t + 1e-8 * t**2),
        lambda t: np.cos(600 * t) * (1 + 1e-9 * t),
        lambda t: np.cos(600 * t) + 1e-9 * np.cos(850 * t),
    ],
)
def test_what_is_nearly_a_sinusoid_is_none(sample):
    assert not sinusoids(sample, TAUS, sample(TAUS))
