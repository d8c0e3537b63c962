"""`jaxboson.qutip` against QuTiP, over random forms of input and random units."""

import inspect
import math
from typing import NamedTuple

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
import jaxboson.qutip as ours

pytestmark = pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning", "ignore:.*cython:UserWarning")
SEEDS = st.integers(0, 10**6)
TIGHT = {"method": "vern9", "rtol": 1e-11, "atol": 1e-13, "nsteps": 10**7}
SX, SZ, SM, UP, DOWN = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), qutip.basis(2, 0), qutip.basis(2, 1)


class Drawn(NamedTuple):
    """`model(unit)` gives H and c_ops, with times in that unit. QuTiP solves it in the unit 1, which it needs."""

    model: object
    unit: float
    times: np.ndarray
    a: qutip.Qobj
    state: qutip.Qobj


def draw(seed, lossy=True, constant=False):
    rng = np.random.default_rng(seed)
    dims = [[3], [2, 2], [1, 3], [2, 2]][kind := rng.integers(4)]
    a, b = qutip.enr_destroy(dims, 1) if kind == 3 else (qutip.qeye(dims[0]) & qutip.destroy(dims[-1]),) * 2
    a, b = (qutip.destroy(3),) * 2 if kind == 0 else (qutip.destroy(2) & qutip.qeye(2) if kind == 1 else a, b)

    def random(columns=a.shape[0]):
        return rng.normal(size=(a.shape[0], columns)) + 1j * rng.normal(size=(a.shape[0], columns))

    mixing, ket = qutip.Qobj(random(), dims=a._dims), a.eigenstates()[1][0]
    ket = qutip.Qobj(random(1), dims=ket._dims).unit()
    idle, (w, height, phase) = (mixing + mixing.dag()) / 4 + 3 * a.dag() * a, rng.uniform(0.5, 2, 3)
    times, form, whole = (
        np.linspace(0, 3, 7) + rng.choice([0, -1.5, 4]),
        0 if constant else rng.integers(6),
        rng.random(),
    )
    table, varying = rng.normal(size=7), not constant and rng.random() < 0.3

    def model(unit):
        x = (a + a.dag()) / unit
        drives = [
            [],
            [[x, lambda t, height: height * np.cos(w * t / unit)]],
            [[x, f"height*sin({w / unit}*t)"]],
            [[x, table]],
            [[x, qutip.coefficient(table, tlist=unit * times, order=0)]],
            [
                [b / unit, lambda t: np.exp(1j * (w * t / unit + phase))],
                [b.dag() / unit, lambda t: np.exp(-1j * (w * t / unit + phase))],
            ],
        ][form]
        H = (
            qutip.QobjEvo([idle / unit, *drives], args={"height": height}, tlist=unit * times)
            if drives
            else idle / unit
        )
        c_ops = [0.6 * a / unit**0.5, 0.4 * (b + 0.5j * a.dag() * a) / unit**0.5] if lossy else []
        c_ops += [qutip.QobjEvo([b / unit**0.5, lambda t: 0.5 * np.cos(t / unit)])] * (lossy and varying)
        return (qutip.liouvillian(H, c_ops), []) if lossy and whole < 0.3 else (H, c_ops)

    states = [ket, 1.7 * ket, *([ket.proj() / 2 + qutip.qeye_like(a) / 9, mixing] if lossy else [mixing])]
    return Drawn(model, 10.0 ** rng.choice([-9, -3, 0, 3, 9]), times, a, states[rng.integers(len(states))])


def close(found, wanted, scale=1.0):
    for one, other in zip(found, wanted, strict=True):
        if isinstance(other, qutip.Qobj):
            assert one._dims == other._dims and one.type == other.type
            one, other = one.full(), other.full()
        assert np.iscomplexobj(one) == np.iscomplexobj(other)
        np.testing.assert_allclose(one, other, atol=1e-6 * scale, rtol=0)


@settings(max_examples=14)
@given(SEEDS, st.booleans())
def test_mesolve_and_sesolve(seed, lossy):
    model, unit, times, a, state = draw(seed, lossy)
    e_ops = {"a": a, "n": a.dag() * a, "f": lambda t, state: state.full()[1, 0]} if seed % 2 else None

    def solve(module, unit, **options):
        (H, c_ops), options = model(unit), options | {"store_final_state": True}
        if lossy:
            return module.mesolve(H, state, unit * times, c_ops, e_ops=e_ops, options=options)
        return module.sesolve(H, state, unit * times, e_ops=e_ops, options=options)

    found, wanted, size = solve(ours, unit), solve(qutip, 1.0, **TIGHT), max(1, state.norm() ** (1 + state.isket))
    close(
        [*found.expect, *found.states, found.final_state],
        [*wanted.expect, *wanted.states, wanted.final_state],
        2 * size,
    )
    assert found.e_data.keys() == wanted.e_data.keys() and found.times == list(unit * times)
    assert 0 < sum(found.error.values()) <= 1e-6


@settings(max_examples=6)
@given(SEEDS, st.booleans())
def test_propagator(seed, lossy):
    model, unit, times, *_ = draw(seed, lossy)
    (H, c_ops), (theirs, their_c_ops) = model(unit), model(1.0)
    close(ours.propagator(H, unit * times, c_ops), qutip.propagator(theirs, times, their_c_ops, options=TIGHT))


@pytest.mark.slow
@settings(max_examples=6)
@given(SEEDS)
def test_steadystate_and_spectrum(seed):
    model, unit, _, a, _ = draw(seed, constant=True)
    (H, c_ops), (theirs, their_c_ops), omega = model(unit), model(1.0), np.linspace(-5, 5, 11)
    close([ours.steadystate(H, c_ops)], [qutip.steadystate(theirs, their_c_ops)])
    wanted = qutip.spectrum(theirs, omega, their_c_ops, a.dag(), a + a.dag() * a)
    close([ours.spectrum(H, omega / unit, c_ops, a.dag(), a + a.dag() * a) / unit], [wanted], abs(wanted).max())


@settings(max_examples=6)
@given(SEEDS, st.booleans(), st.booleans())
def test_correlations(seed, steady, reverse):
    model, unit, times, a, state = draw(seed, constant=steady)
    state = None if steady else state

    def both(module, unit, **options):
        H, c_ops = model(unit)
        two = module.correlation_2op_1t(H, state, unit * times, c_ops, a.dag(), a, reverse=reverse, options=options)
        return two, module.correlation_3op_1t(H, state, unit * times, c_ops, a.dag(), a.dag() * a, a, options=options)

    close(both(ours, unit), both(qutip, 1.0, **TIGHT), 1 if steady else max(1, state.norm() ** (1 + state.isket)))


def test_the_module_stands_in_for_qutip():
    assert ours.sigmax() == SX and {"basis", "mesolve"} <= set(ours.__all__)
    for name in ours.__all__[:7]:
        theirs = [
            key for key in inspect.signature(getattr(qutip, name)).parameters if key[0] != "_" and key != "kwargs"
        ]
        assert set(theirs) <= set(inspect.signature(getattr(ours, name)).parameters), name


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ours.mesolve(SX, UP, [0, 1], options={"rtoll": 1}), "rtoll.*rtol"),
        (lambda: ours.mesolve(SX, UP, [0, 1], options={"method": "euler"}), "method"),
        (lambda: ours.mesolve(SX, UP, [1, 0, 2]), "tlist"),
        (lambda: ours.mesolve(SX, qutip.basis(3), [0, 1]), "rho0 has the dims"),
        (lambda: ours.mesolve(SX, UP, [0, 1], e_ops=["n"]), "e_ops"),
        (
            lambda: ours.sesolve([SX, lambda t, m: m], UP, [0, 1], args={"m": qutip.SESolver.ExpectFeedback(SZ)}),
            "feedback",
        ),
        (lambda: ours.steadystate(lambda t: t * SZ, [SM]), "constant"),
        (lambda: ours.steadystate(qutip.spre(SX + 2)), "leaves no state"),
        (lambda: ours.steadystate(SZ), "no single steady state"),
        (lambda: ours.steadystate(SZ, [SM], return_all=True), "return_all"),
        (lambda: ours.steadystate([SZ, lambda t: t], [SM]), "constant"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, cause):
    with pytest.raises(jb.InputError, match=cause):
        call()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_short_pulse_in_a_long_run_is_seen_in_any_unit(unit):
    H = [SX / unit, lambda t: np.pi / 0.04 if 317.1 <= t / unit < 317.12 else 0.0]
    found = ours.mesolve(H, DOWN, unit * np.array([0, 500, 1000]), [SM / (300 * unit) ** 0.5], e_ops=UP.proj())
    assert found.expect[0][1] == pytest.approx(np.exp(-(500 - 317.11) / 300), abs=1e-4)


def test_a_tables_entry_is_seen_however_short():
    pulse = qutip.coefficient(np.array([0, np.pi / 2e-3, 0, 0]), tlist=np.array([0, 7e5, 7e5 + 1e-3, 1e6]), order=0)
    assert ours.sesolve([SX, pulse], DOWN, [0, 1e6], e_ops=SZ).expect[0][1] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_a_carrier_of_one_cycle_for_each_sample_is_not_aliased():
    H = [4 * np.pi * SZ, [SX, lambda t: np.pi / 8192 * np.cos(8 * np.pi * t)]]
    assert ours.sesolve(H, DOWN, [0, 8192], e_ops=SZ, tolerance=1e-3).expect[0][1] == pytest.approx(1, abs=1e-3)


def test_a_spectrum_of_more_narrow_lines_than_one_krylov_space_holds():
    a, b = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & qutip.destroy(2)
    x = a + a.dag()
    H = a.dag() * a + b.dag() * b + 0.3 * x * (b + b.dag()) + 0.2 * x
    c_ops = [0.05 * a, 0.04 * a.dag(), 0.03 * b]
    omega = np.random.default_rng(0).permutation(np.append(np.linspace(-4, 4, 60), [0, 0]))
    wanted = qutip.spectrum(H, omega + 1e-12, c_ops, x, x, solver="es")
    close([ours.spectrum(H, omega, c_ops, x, x)], [wanted], abs(wanted).max())


@pytest.mark.slow
def test_a_spectrum_by_gmres_and_of_a_long_ladder(monkeypatch):
    a, omega = qutip.destroy(20), np.linspace(-3, 3, 7)
    given = (0.5 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + a + a.dag(), omega, [a], a.dag(), a)
    close([ours.spectrum(*given)], [qutip.spectrum(*given, solver="solve")])
    monkeypatch.setattr("jaxboson.solver.steady.stationary.DIRECT_SECTOR", 0)
    close([ours.spectrum(*given)], [qutip.spectrum(*given, solver="solve")])


def test_from_qutip_warns_where_it_reads_a_model_otherwise():
    with pytest.warns(jb.ToleranceWarning, match="begin at 5"):
        jb.Experiment(jb.from_qutip(SX), jb.Expect([SZ], state=UP, times=[5, 6])).run()
    H = np.pi / 20 * SX + 0.3 * SZ
    with pytest.warns(jb.ToleranceWarning, match="frame = 0"):
        jb.Experiment(jb.from_qutip(H), jb.Gate("m0", "X"), duration=10).run()
    found = jb.Experiment(jb.from_qutip(H), jb.Gate("m0", "X", basis="bare", frame=0), duration=10).run().fidelity
    assert found == pytest.approx(qutip.average_gate_fidelity((-10j * H).expm(), SX), abs=1e-4)


def test_a_number_operator_in_hertz_is_no_slip_of_units():
    times = np.linspace(0, 1.03e-9, 11)
    task = jb.Expect([SX], state=(UP + DOWN).unit(), times=times)
    (found,) = jb.Experiment(jb.from_qutip(2 * np.pi * 5e9 * qutip.num(2)), task).run().values.values()
    np.testing.assert_allclose(found, np.cos(2 * np.pi * 5e9 * times), atol=1e-4)


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda t, rate: np.sin(rate * t),
        lambda t, rate: math.sin(rate * t),
        lambda t, rate: np.sin(rate * t) * np.all(t < 3),
        lambda t, rate: np.sin(rate * t) * np.any(abs(t - 3) < 1),
    ],
)
def test_a_coefficient_means_what_it_gives_for_single_times(coefficient):
    arguments = [[qutip.sigmax(), coefficient]], qutip.basis(2, 0), [0, 5]
    settings = {"e_ops": [qutip.sigmaz()], "args": {"rate": 0.2}}
    wanted = qutip.sesolve(*arguments, **settings, options={"max_step": 0.01, "rtol": 1e-10, "nsteps": 10**6})
    np.testing.assert_allclose(ours.sesolve(*arguments, **settings).expect, wanted.expect, atol=1e-4)
