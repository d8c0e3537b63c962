"""Benchmarks reach into the solver, and run too seldom to notice when it changes. Nothing here is timed."""

import pytest

from benchmarks.timing import isolated

pytestmark = pytest.mark.slow


def test_the_count_of_compiled_calls_sees_some():
    (total, compiled, calls), _ = isolated("host", "measure", "gate")
    assert calls > 0 and 0 < compiled < total


def test_the_kernel_is_measured_on_the_whole_basis():
    assert isolated("kernel", "measure", 2, 3, 4)[0][:2] == [9, 3]


def test_the_smallest_chip_of_spectators_makes_its_gates():
    (count, *_, fidelity), _ = isolated("scaling", "gate_among", 1, 5)
    assert count == 5 and 0.99 < fidelity < 1
