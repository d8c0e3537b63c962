"""Modes with any ladder, and models from scqubits, QuTiP and IBM's files."""

import dataclasses
import json

import jax
import numpy as np
import pytest
import qutip
import scqubits

import jaxboson as jb
from tests.model.test_systems import GHZ_PER_K
from tests.reference import EXACT, TAU

ENERGIES = np.array([0.3, 0.9, 3.1, 4.4])
CHARGE = np.array([[0.1, 0.2j, 0, 0.3], [-0.2j, 0, 0.5, 0.1j], [0, 0.5, 0, 0.6], [0.3, -0.1j, 0.6, 0]])
LOWER = qutip.Qobj(np.triu(CHARGE, 1) / 0.2)


def ladder(**changes):
    return jb.Mode(
        **{"name": "f", "energies": ENERGIES, "charge": CHARGE, "t1": 300.0, "t2": 200.0, "temperature": 0.05} | changes
    )


def coupled(counter_rotating=False):
    drive = jb.Pulse("f", "cosine", 6, 0.1, phase=0.3, counter_rotating=counter_rotating, name="x")
    coupling = jb.Coupling(("f", "r"), 0.02, counter_rotating=counter_rotating)
    return jb.Network([ladder(), jb.Mode("r", 1.4, levels=2)], [coupling], [drive])


def in_qutip(counter_rotating):
    f, r, number = LOWER & qutip.qeye(2), qutip.qeye(4) & qutip.destroy(2), qutip.num(4) & qutip.qeye(2)
    rest = counter_rotating * (f + (qutip.qdiags(CHARGE.diagonal() / 0.2, 0) & qutip.qeye(2)))
    half = (f.dag() + rest) * r
    idle = TAU * ((qutip.qdiags(ENERGIES - 0.3, 0) & qutip.qeye(2)) + 1.4 * r.dag() * r + 0.02 * (half + half.dag()))
    drive = qutip.QobjEvo(
        [
            f.dag() + rest,
            lambda t: np.pi * 0.1 * np.sin(np.pi * t / 6) ** 2 * np.exp(0.3j - 0.6j * TAU * t),
        ]
    )
    jumps = [np.sqrt(2 / 200 - 1 / 300) * number]
    for k, l in zip(*np.triu_indices(4, 1), strict=True):
        bose, down = (
            1 / np.expm1((ENERGIES[l] - ENERGIES[k]) / (GHZ_PER_K * 0.05)),
            qutip.projection(4, k, l) & qutip.qeye(2),
        )
        jumps += [
            abs(LOWER[k, l]) * np.sqrt(rate / 300) * jump for rate, jump in ((1 + bose, down), (bose, down.dag()))
        ]
    return idle, idle + drive + drive.dag(), jumps, f, number


@pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning")
@pytest.mark.parametrize("counter_rotating", [False, True])
def test_a_ladders_operators_are_read_as_they_are_written(counter_rotating, tmp_path):
    idle, hamiltonian, jumps, f, number = in_qutip(counter_rotating)
    operators = {
        "n(f)^2": number**2,
        "adag(f)*a(f)": f.dag() * f,
        "a(f)*adag(f)": f * f.dag(),
        "x(f)^2": (f + f.dag()) ** 2 / 2,
    }
    model, start = coupled(counter_rotating), qutip.basis([4, 2], [1, 1])
    result = jb.Experiment(model, jb.Expect(list(operators), state={"f": 1, "r": 1}), tolerance=1e-6).run()
    result.save(tmp_path / "result.npz")
    (tmp_path / "again.toml").write_text(jb.load_result(tmp_path / "result.npz").experiment)
    again = jb.load(tmp_path / "again.toml").run()
    for h, c_ops in ((hamiltonian, jumps), jb.to_qutip(model)):
        wanted = np.array(qutip.mesolve(h, start, [0, 6], c_ops, e_ops=list(operators.values()), options=EXACT).expect)
        np.testing.assert_allclose([list(r.values.values()) for r in (result, again)], [wanted[:, 1:]] * 2, atol=1e-6)
    assert jb.to_qutip("x(f)^2", model) == operators["x(f)^2"]
    levels, vectors = np.linalg.eigh(idle.full() / TAU)
    assert jb.static_zz(model, "f", "r") == pytest.approx(levels[abs(vectors[:4]).argmax(1)] @ [1, -1, -1, 1], rel=1e-7)


def test_a_ladder_serves_a_correlation_an_operator_a_thermal_state_and_entropy():
    _, hamiltonian, jumps, f, _ = in_qutip(False)
    gibbs = np.exp(-ENERGIES / (GHZ_PER_K * 0.1))
    rho = qutip.qdiags(gibbs / gibbs.sum(), 0) & qutip.fock_dm(2, 0)
    task = jb.Correlate("a(f)", "adag(f)", state={"f": jb.Thermal(0.1)})
    wanted = qutip.mesolve(hamiltonian, f.dag() * rho, [0, 6], jumps, options=EXACT).final_state
    assert jb.Experiment(coupled(), task).run().values[0] == pytest.approx((f * wanted).tr(), abs=1e-4)
    wanted = qutip.mesolve(hamiltonian, qutip.basis([4, 2]), [0, 6], jumps, options=EXACT).final_state
    assert jb.Experiment(coupled(), jb.Operator("a(f)", 1)).run().values[0, 0] == pytest.approx(
        (f * wanted).tr(), rel=1e-4
    )
    alone = jb.Network([ladder()])
    settled = jb.Experiment(alone, jb.Steady("proj(f, 1)")).run().values["proj(f, 1)"]
    assert settled == pytest.approx(1 / np.exp(-(ENERGIES - 0.9) / (GHZ_PER_K * 0.05)).sum(), abs=1e-9)
    rate = jb.Experiment(alone, jb.EntropyProduction(state={"f": jb.Thermal(0.05)}, times=[0])).run().values[0]
    assert rate == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
def test_energies_are_leaves_and_fewer_levels_are_a_truncation(double):
    experiment = jb.Experiment(coupled(), jb.Expect("n(f)"), tolerance=1e-8)
    plan, step = experiment.plan(), 1e-5 * np.array([1, -2, 3, 1])
    slope = jax.jvp(lambda e: experiment.replace({"f.energies": e}).solve(plan).values["n(f)"], (ENERGIES,), (step,))[1]
    swept = (
        dataclasses.replace(experiment, sweep={"f.energies": [ENERGIES - step, ENERGIES + step]}).run().values["n(f)"]
    )
    assert slope[0] == pytest.approx((swept[1, 0] - swept[0, 0]) / 2, rel=1e-3)
    assert dataclasses.replace(ladder(), t1=500.0).frequency == pytest.approx(0.6)
    with pytest.warns(jb.ToleranceWarning, match="levels of f"):
        jb.Experiment(jb.Network([ladder(levels=2)], [], coupled().pulses), jb.Expect("n(f)"), tolerance=1e-6).run()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"charge": np.triu(CHARGE)}, "f.charge is not Hermitian"),
        ({"charge": np.eye(4)}, "f.charge is 0 between levels 0 and 1"),
        ({"charge": CHARGE[:3, :3]}, "f.charge has the shape"),
        ({"charge": None}, "f.charge is missing"),
        ({"energies": ENERGIES[::-1]}, "f.energies must rise"),
        ({"frequency": 5.0}, "replace frequency"),
        ({"levels": 5}, "f.levels"),
    ],
)
def test_a_bad_ladder_is_refused_by_its_key(changes, cause):
    with pytest.raises(jb.InputError, match=cause):
        ladder(**changes)


@pytest.mark.parametrize(
    "qubit",
    [
        scqubits.Transmon(EJ=14, EC=0.25, ng=0.1, ncut=25),
        scqubits.TunableTransmon(EJmax=25, EC=0.25, d=0.2, flux=0.2, ng=0, ncut=25),
        scqubits.Fluxonium(EJ=4, EC=1, EL=1, flux=0.5, cutoff=80),
    ],
)
def test_a_qubit_from_scqubits_has_its_spectrum_and_turns_about_x(qubit):
    mode = jb.from_scqubits(qubit, "q", 4, t1=1e6)
    np.testing.assert_allclose(mode.energies, qubit.eigenvals(4) - qubit.eigenvals(1), atol=1e-10)
    charge = qubit.matrixelement_table("n_operator", evals_count=4) - getattr(qubit, "ng", 0) * np.eye(4)
    np.testing.assert_allclose(np.abs(mode.charge), abs(charge), atol=1e-9)
    network = jb.Network([mode], [], [jb.Pulse("q", "cosine", 100, 0.005)])
    assert jb.Experiment(network, jb.Gate("q", "SX")).run().fidelity > 0.999


def jaynes_cummings(scale=1.0):
    cavity, atom = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & qutip.destroy(2)
    idle = scale * (
        2 * cavity.dag() * cavity + 2.1 * atom.dag() * atom + 0.2 * (cavity.dag() * atom + atom.dag() * cavity)
    )
    return cavity, atom, idle, np.linspace(0, 8 / scale, 5)


CAVITY, ATOM, IDLE, _ = jaynes_cummings()
TABLE = np.linspace(0, 8, 30)


@pytest.mark.filterwarnings("error::jaxboson.ToleranceWarning", "ignore:.*cython:UserWarning")
@pytest.mark.parametrize(
    ("hamiltonian", "c_ops"),
    [
        pytest.param(
            IDLE + qutip.rand_herm([6, 2], seed=1),
            0.3 * qutip.rand_unitary([6, 2], seed=2) * CAVITY,
            marks=pytest.mark.slow,  # a dense jump costs the square of its entries
        ),
        ([IDLE, [CAVITY + CAVITY.dag(), "A*cos(2*t)"]], [0.3 * CAVITY, 0.1 * ATOM]),
        (
            [
                IDLE,
                [2j * CAVITY, lambda t, A: A * np.exp(2j * t)],
                [CAVITY.dag(), lambda t, A: -2j * A * np.exp(-2j * t)],
            ],
            [],
        ),
        ([IDLE, [ATOM + ATOM.dag(), np.sin(TABLE)]], [[CAVITY, 0.1 * TABLE]]),
        (qutip.QobjEvo([IDLE, [ATOM + ATOM.dag(), np.sin(TABLE)]], tlist=TABLE, order=0), [0.2 * ATOM]),
        (IDLE, [qutip.QobjEvo([0.2 * ATOM, [CAVITY, lambda t: 0.3 * np.exp(1j * t)]]), 0.1 * CAVITY.dag()]),
    ],
)
def test_what_mesolve_takes_gives_what_mesolve_gives(hamiltonian, c_ops):
    e_ops, start, times = [CAVITY, ATOM.dag() * ATOM], qutip.basis([6, 2], [1, 1]), np.linspace(0, 8, 3)
    model = jb.from_qutip(hamiltonian, c_ops, args={"A": 0.3}, tlist=TABLE)
    found = jb.Experiment(model, jb.Expect(e_ops, state=start, times=times), tolerance=1e-6).run()
    evolving = [
        qutip.QobjEvo(part, args={"A": 0.3}, tlist=TABLE)
        for part in (hamiltonian, *([c_ops] if isinstance(c_ops, qutip.Qobj) else c_ops))
    ]
    wanted = qutip.mesolve(
        evolving[0], start, times, evolving[1:], e_ops=e_ops, options=EXACT | {"max_step": 0.01}
    ).expect
    np.testing.assert_allclose(list(found.values.values()), wanted, atol=1e-6)
    assert found.error["truncation"] == 0 and found.levels == {"m0": 6, "m1": 2}


@pytest.mark.parametrize("scale", [1e10, 1e-6])
def test_a_qutip_model_may_have_any_units(scale):
    cavity, _, idle, times = jaynes_cummings(scale)
    start, c_ops = (qutip.basis([6, 2], [1, 0]) + qutip.basis([6, 2])).unit(), [0.3 * scale**0.5 * cavity]
    hamiltonian = [idle, [0.2 * scale * (cavity + cavity.dag()), lambda t: np.cos(2 * scale * t)]]
    task = jb.Expect("a(m0)", state=start, times=times, frame="rotating")
    found = jb.Experiment(jb.from_qutip(hamiltonian, c_ops), task, duration=times[-1]).run()
    wanted = qutip.mesolve(hamiltonian, start, times, c_ops, e_ops=[cavity], options=EXACT).expect[0]
    np.testing.assert_allclose(found.values["a(m0)"], wanted * np.exp(2j * scale * times), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((IDLE, [CAVITY, -qutip.lindblad_dissipator(ATOM)]), r"c_ops\[1\] is a superoperator that is not"),
        ((qutip.spre(IDLE),), "H is a superoperator that is not"),
        ((qutip.sprepost(ATOM, ATOM.dag()),), "not Hermitian"),
        ((lambda t: IDLE,), "H is a function that returns an operator"),
        ((IDLE, [qutip.destroy(3)]), r"c_ops\[0\] has the dims"),
        (([IDLE, [IDLE, np.ones(5)]],), "tlist"),
        ((IDLE + CAVITY,), "not Hermitian"),
    ],
)
def test_what_cannot_be_taken_from_qutip_is_refused_by_name(arguments, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.from_qutip(*arguments)


def test_figures_that_ibm_withholds():
    known = {
        "wq0": 31.0,
        "wq1": 32.0,
        "wq2": 33.0,
        "delta0": 0,
        "delta1": -2.0,
        "delta2": -2.0,
        "jq0q1": 0.01,
        "jq1q2": 0,
    }
    figures = [
        {"name": name, "value": value, "unit": unit}
        for name, value, unit in (("T1", 90, "us"), ("T2", 80, "us"), ("anharmonicity", -0.31, "GHz"))
    ]
    files = json.loads(json.dumps(({"hamiltonian": {"vars": known}}, {"qubits": [figures] * 3})))
    with pytest.warns(UserWarning, match="q1-q2"):
        network = jb.ibm_network(*files)
    assert (network["q0.anharmonicity"], network["q1.anharmonicity"], len(network.couplings)) == (-0.31, -2 / TAU, 1)
    with pytest.raises(jb.InputError, match="withholds the anharmonicity of q0; add the properties"):
        jb.ibm_network(files[0])
