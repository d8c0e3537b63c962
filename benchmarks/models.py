"""The models that the benchmarks scale."""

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
