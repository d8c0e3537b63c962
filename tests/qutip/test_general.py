"""What scripts give QuTiP beside master equations, against QuTiP and closed forms."""

import warnings

import numpy as np
import pytest
import qutip
from hypothesis import given, settings

import jaxboson as jb
import jaxboson.qutip as ours
from tests.qutip.test_qutip import DOWN, SEEDS, SM, SX, SZ, TIGHT, UP

pytestmark = pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning", "ignore:H is not Hermitian")
TIMES = np.linspace(0.5, 3, 6)


def same(solver, *arguments, options=None, **keywords):
    found = getattr(ours, solver)(*arguments, options=options, **keywords)
    wanted = getattr(qutip, solver)(*arguments, options=TIGHT | (options or {}), **keywords)
    if isinstance(wanted, qutip.Result):
        found, wanted = ([*result.expect, *(state.full() for state in result.states)] for result in (found, wanted))
    elif isinstance(wanted, qutip.Qobj):
        found, wanted = [found.full()], [wanted.full()]
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, atol=2e-6 * max(1, np.abs(other).max()))


@settings(max_examples=6)
@given(SEEDS)
def test_any_matrix_as_a_hamiltonian_or_a_superoperator(seed):
    rng = np.random.default_rng(seed)

    def random(size, dims=None):
        return qutip.Qobj(rng.normal(size=(size, size, 2)) @ [0.3, 0.3j], dims=dims)

    def pulse(t):
        return np.exp(2j * t - (t - 1) ** 2)

    options = {"normalize_output": bool(seed % 2), "store_states": True}
    H = [random(3), [random(3), pulse]]
    same("sesolve", H, qutip.basis(3, 1), TIMES, e_ops=[qutip.num(3)], options=options)
    # QuTiP 5.2 drops the imaginary part of a Hermitian observable's value, even where the state is not Hermitian.
    same("mesolve", [random(2), [SX, pulse]], UP, TIMES, [SM], e_ops=[SZ + SM], options=options)
    same("propagator", H, 2.0)
    superoperator = qutip.QobjEvo([random(4, qutip.spre(SX).dims), [qutip.spost(SM), pulse]])
    same("mesolve", superoperator, UP.proj(), TIMES, e_ops=[SM], options=options | {"normalize_output": False})
    # The newest QuTiP normalises such a state by its trace, and 5.2 does not at all.
    raw, normalised = (
        ours.mesolve(superoperator, UP.proj(), TIMES, options={"normalize_output": flag}).final_state.full()
        for flag in (False, True)
    )
    np.testing.assert_allclose(normalised, raw / raw.trace(), rtol=1e-6)


def test_a_hamiltonian_that_is_not_hermitian_is_warned_of_once_and_a_faded_state_keeps_its_digits():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jb.ToleranceWarning)
        same("sesolve", SX - 10j * qutip.qeye(2), UP, [0, 1, 2], e_ops=[SZ], options={"store_states": True})
    assert ["not Hermitian" in str(warning.message) for warning in caught] == [True]


@pytest.mark.slow
def test_a_hamiltonian_that_is_not_hermitian_only_briefly():
    found = ours.sesolve([SM, lambda t: 0.1 * (100 <= t < 120)], UP, [0, 1e5], options={"normalize_output": False})
    assert (found.final_state - UP + 2j * DOWN).norm() < 1e-6


def test_cross_terms_between_two_dissipators():
    a, b = SM & qutip.qeye(2), qutip.qeye(2) & SM
    jumps = [a, b, 0.6 * qutip.lindblad_dissipator(a, b), 0.6 * qutip.lindblad_dissipator(b, a)]
    H = 0.3 * a.dag() * a + 0.2 * (a + a.dag())
    same("mesolve", H, UP & DOWN, TIMES, jumps, e_ops=[b.dag() * b])
    liouvillian = qutip.liouvillian(H, jumps[:2]) + sum(jumps[2:])
    assert (ours.steadystate(H, jumps) - qutip.steadystate(liouvillian)).norm() < 1e-10
    wanted = qutip.spectrum(liouvillian, [-1.0, 0.3, 1.0], [], b.dag(), b)
    np.testing.assert_allclose(ours.spectrum(H, [-1.0, 0.3, 1.0], jumps, b.dag(), b), wanted, atol=1e-6)


def test_a_superoperator_that_leaves_lindblads_form_only_later():
    liouvillian = [qutip.liouvillian(SX), [qutip.lindblad_dissipator(SM), lambda t: 0.3 + 0.5j * max(t - 1, 0) ** 4]]
    same("mesolve", liouvillian, UP, TIMES[:4], e_ops=[SM])
    with pytest.raises(jb.InputError, match="not of Lindblad form"):
        jb.Experiment(jb.from_qutip(liouvillian), jb.Expect(SZ), duration=2).run()


@pytest.mark.slow
def test_functions_that_return_operators():
    a = qutip.destroy(3)

    def hamiltonian(t, width):
        drive = np.exp(1j * t - ((t - 2) / width) ** 2) * a
        return a.dag() * a + 5 * (drive + drive.dag())

    def jump(t, width):
        return 0.3 * a + 0.1j * t * a.dag()

    given = hamiltonian, qutip.basis(3, 0), TIMES, [jump]
    same("mesolve", *given, e_ops=[a], args={"width": 0.05}, options={"max_step": 0.02})


def test_a_function_is_called_only_within_the_run():
    def within(t):
        assert t == 0 or TIMES[0] <= t <= TIMES[-1]  # QuTiP itself looks at 0
        return 0.2 + 0.1 * t

    ours.mesolve([qutip.liouvillian(SX), [qutip.lindblad_dissipator(SM), within]], UP, TIMES, e_ops=[SZ])
    ours.mesolve([SZ, [SX, within]], UP, TIMES, [[SM, within]], e_ops=[SZ])
    ours.sesolve([SZ, [SM, within]], UP, TIMES)


def test_times_that_fall_go_back():
    H = [
        SZ,
        [SX, qutip.coefficient(np.array([0.3, 1.0, -0.5, 0]), tlist=np.array([0, 1, 2, 3.5]), order=0)],
        [SX, lambda t: np.sin(t)],
    ]
    there = ours.mesolve(H, UP, TIMES, [0.3 * SM], tolerance=1e-9).states
    back = ours.mesolve(H, there[-1], TIMES[::-1], [0.3 * SM]).states
    assert max((one - other).norm() for one, other in zip(there, back[::-1], strict=True)) < 2e-6
    assert (ours.propagator(SX, -0.4) - (0.4j * SX).expm()).norm() < 2e-6


def test_of_several_steady_states_the_propagator_finds_the_one_that_is_reached():
    found = ours.steadystate(SZ, [0.1 * SZ], method="propagator", rho=0.6 * UP + 0.8 * DOWN)
    np.testing.assert_allclose(found.full(), np.diag([0.36, 0.64]), atol=1e-6)


def test_operators_that_change_in_a_correlation():
    later, earlier = qutip.QobjEvo([SM.dag(), lambda t: np.cos(t)]), qutip.QobjEvo([SM, lambda t: 2 + t])
    same("correlation_2op_1t", SX, UP, np.linspace(0, 3, 4), [SM], later, earlier)


@pytest.mark.parametrize("others", [(), (3,), pytest.param((4, 4), marks=pytest.mark.slow)])
@pytest.mark.parametrize("drive", [1e-4, 1e-7])
def test_the_photon_statistics_of_a_weak_drive(others, drive):
    """Alone, beside a mode that is driven hard, and among so many that GMRES finds the state."""
    dims = [4, *others]
    a, *rest = (qutip.expand_operator(qutip.destroy(count), dims, k) for k, count in enumerate(dims))
    H = 0.5 * a.dag() ** 2 * a**2 + drive * (a + a.dag()) + sum(0.3 * (b + b.dag()) for b in rest)
    state = ours.steadystate(H, [a, *rest])
    photons, pairs = (qutip.expect(a.dag() ** k * a**k, state) for k in (1, 2))
    assert pairs / photons**2 == pytest.approx(1 / (1 + 4 * 0.5**2), rel=1e-5)


@pytest.mark.parametrize("solver", ["mesolve", "sesolve"])
def test_the_stats_have_qutips_keys(solver):
    given = (SX, UP, [0, 1], [SM, SZ])[: 4 if solver == "mesolve" else 3]
    found, wanted = (getattr(module, solver)(*given).stats for module in (ours, qutip))
    assert found.keys() >= wanted.keys() and found["run time"] > 0
    assert all(found[key] == wanted[key] for key in wanted.keys() & {"solver", "num_collapse"})
