"""The models that the benchmarks scale."""

import dataclasses

import numpy as np

import jaxboson as jb

FREQUENCIES = [5.0, 4.876, 5.075, 4.989, 5.103, 4.94, 5.14]


def chain(count, levels=3, lossy=True, pulses=None):
    bath = {"t1": 1e5, "t2": 8e4} if lossy else {}
    modes = [jb.Mode(f"q{k}", FREQUENCIES[k % 7], -0.34, levels=levels, **bath) for k in range(count)]
    couplings = [jb.Coupling((f"q{k}", f"q{k + 1}"), 0.002) for k in range(count - 1)]
    return jb.Network(modes, couplings, pulses or [jb.Pulse("q0", "cosine", 35, 1 / 35, name="x", drag=0.23)])


def paper(count, cycles=5.0, levels=6):
    modes = [jb.Mode(f"q{k}", 3.5, 0.5, levels=levels, t1=5e4) for k in range(count)]
    couplings = [jb.Coupling((f"q{j}", f"q{k}"), 0.01) for k in range(count) for j in range(k)]
    network = jb.Network(modes, couplings, [jb.Pulse("q0", "square", cycles / 3.5, 0.25, phase=-np.pi / 2)])
    return jb.Experiment(network, jb.Operator("*".join(f"a(q{k})" for k in range(count)), 3))


def only_q0_excited(network):
    """The projector whose mean is the fidelity of a π pulse on q0."""
    return "*".join(f"proj({mode.name}, {int(mode.name == 'q0')})" for mode in network.modes)


def one_transmon():
    network = jb.Network([jb.Mode("q0", 5.0, -0.3, levels=4, t1=1e5)], [], [jb.Pulse("q0", "cosine", 35, 0.0286)])
    return jb.Experiment(network, jb.Expect("n(q0)"))


def with_sx(network, levels):
    modes = [dataclasses.replace(mode, levels=levels) for mode in network.modes]
    pulses = [jb.Pulse(m.name, "cosine", 35, 1 / 70, name=f"x{m.name}", carrier=m.name, drag=0.25) for m in modes]
    return jb.Network(modes, network.couplings, pulses)


def heavy_hexagons(rows, columns, spread):
    """Rows of qubits with a bridge at every fourth. Frequencies scatter about a plan that avoids collisions."""
    plan = {(r, c): [4.79, 4.90, 4.82, 4.65][(c + 2 * r) % 4] for r in range(rows) for c in range(columns)}
    links = [((r, c), (r, c + 1)) for r in range(rows) for c in range(columns - 1)]
    for r, c in [(k, j) for k in range(rows - 1) for j in range(2 * (k % 2), columns, 4)]:
        plan[r + 0.5, c] = 4.74
        links += [((r, c), (r + 0.5, c)), ((r + 0.5, c), (r + 1, c))]
    names, random = {place: f"q{k}" for k, place in enumerate(plan)}, np.random.default_rng(0)
    # Qubits of one planned frequency, four couplings apart, are kept 3 MHz from each other.
    plan = {(r, c): f + 0.003 * (((c + 2 * int(r)) // 4 + int(r)) % 3) for (r, c), f in plan.items()}
    modes = [jb.Mode(names[p], random.normal(f, spread), -0.31, t1=2.5e5, t2=1.5e5) for p, f in plan.items()]
    return with_sx(jb.Network(modes, [jb.Coupling((names[a], names[b]), 0.002) for a, b in links]), 3)
