"""The tables that the device follows, against plain loops and dense matrices."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxboson.solver.readings.forms import sparse_form
from jaxboson.solver.readings.readers import linear_form
from jaxboson.solver.steps.grid import Grid
from jaxboson.solver.steps.schedule import Schedule

seeds = st.integers(0, 10**6)


def random_form(random, states, members, outputs):
    count = random.integers(0, 40)
    output, (left, right) = random.integers(outputs, size=count), random.integers(states * members, size=(2, count))
    weight = random.normal(size=count) + 1j * random.normal(size=count)
    return (output, left, right, weight), *sparse_form(output, left, right, weight, outputs)


@settings(max_examples=50)
@given(seeds, st.integers(1, 3), st.integers(1, 6))
def test_a_form_reads_kets_and_their_matrices_as_its_entries_say(seed, members, outputs):
    random, states, groups = np.random.default_rng(seed), 4, 3
    entries, form, sums = random_form(random, states, members, outputs)
    z, weights = random.normal(size=(states, members, groups, 2)) @ [1, 1j], random.random(groups)
    wanted, flat = np.zeros(outputs, complex), z.reshape(-1, groups)
    for output, left, right, weight in zip(*entries, strict=True):
        wanted[output] += weight * (flat[left].conj() * flat[right]) @ weights
    np.testing.assert_allclose(sums @ form(z[..., None], weights[:, None])[:, 0], wanted, atol=1e-12)

    outer = np.einsum("ing,jmg,g->ijmn", z, z.conj(), weights)
    adjoint, (m, n) = outer.swapaxes(2, 3), np.indices((members, members))
    sources = np.where(m <= n, (outer + adjoint) / 2, (adjoint - outer) / 2j).reshape(states**2, members**2, 1, 1)
    linear = linear_form(form, members, np.arange(members**2), lambda i, j: i * states + j)
    np.testing.assert_allclose(sums @ linear(sources, np.ones((1, 1)))[:, 0], wanted, atol=1e-12)


@settings(max_examples=100)
@given(seeds, st.booleans(), st.integers(1, 5), st.integers(1, 4))
def test_a_schedule_takes_each_step_once_and_integrates_a_cubic_exactly(seed, backward, n, most):
    random = np.random.default_rng(seed)
    counts = 2 * random.integers(0, 6, 7)
    crossed = (random.random(7) < 0.3) * random.integers(1, 4, 7)
    schedule = Schedule(Grid.stepped(counts), crossed, random.integers(0, 8, 3), backward, quadrature=True)
    segments = schedule.segments(n, most)
    piece, time, step, weight = (table.ravel() for table in schedule.nodes(segments, n))
    stepped, order = (counts > 0) & (crossed == 0), -1 if backward else 1
    assert segments.blocks.max() <= most
    crossing = segments.piece >= 0
    assert segments.piece[crossing].tolist() == np.repeat(np.arange(7), crossed)[::order].tolist()
    passed = [(part + 1) / parts for parts in crossed[::order] for part in range(parts)]
    np.testing.assert_allclose(segments.passed[crossing], passed)
    assert (order * np.diff((piece + time)[step != 0]) > 0).all()
    np.testing.assert_array_equal(np.bincount(piece, step != 0, 7), counts * stepped)
    np.testing.assert_allclose(np.bincount(piece, step, 7), order * stepped, atol=1e-12)
    np.testing.assert_allclose(np.bincount(piece, weight * time**3, 7), stepped / 4, atol=1e-12)


@settings(max_examples=100)
@given(seeds, st.booleans(), st.booleans(), st.integers(1, 5))
def test_step_doubling_gives_each_copy_the_schedule_of_its_own_grid(seed, backward, quadrature, n):
    random = np.random.default_rng(seed)
    coarse = Grid.stepped(random.integers(0, 6, 7))
    rest = (random.random(7) < 0.3) * random.integers(1, 4, 7), random.integers(0, 8, 3), backward, quadrature
    both = Schedule(coarse.with_half_steps(), *rest)
    segments = both.segments(n, 3)
    for copy, grid in enumerate([coarse.refined(2), coarse]):
        alone = Schedule(grid, *rest)
        wanted = alone.segments(n, 3)
        (own,) = np.nonzero(segments.copy == copy)
        found = segments.between(own[0], own[-1] + 1)
        np.testing.assert_array_equal(found.piece, wanted.piece)
        np.testing.assert_array_equal(found.row, wanted.row + copy * len(alone.saved))
        ours = np.array(both.nodes(found, n))
        theirs = np.array(alone.nodes(wanted, n))
        np.testing.assert_array_equal(ours[2:], theirs[2:])
        np.testing.assert_array_equal(ours[:, theirs[3] > 0], theirs[:, theirs[3] > 0])
