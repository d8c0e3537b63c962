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


def paper(count, cycles=5.0, levels=6, residual="auto"):
    modes = [jb.Mode(f"q{k}", 3.5, 0.5, levels=levels, t1=5e4) for k in range(count)]
    couplings = [jb.Coupling((f"q{j}", f"q{k}"), 0.01) for k in range(count) for j in range(k)]
    network = jb.Network(modes, couplings, [jb.Pulse("q0", "square", cycles / 3.5, 0.25, phase=-np.pi / 2)])
    return jb.Experiment(network, jb.Operator("*".join(f"a(q{k})" for k in range(count)), 3), residual=residual)


def only_q0_excited(network):
    """The projector whose mean is the fidelity of a π pulse on q0."""
    return "*".join(f"proj({mode.name}, {int(mode.name == 'q0')})" for mode in network.modes)


def one_transmon():
    network = jb.Network([jb.Mode("q0", 5.0, -0.3, levels=4, t1=1e5)], [], [jb.Pulse("q0", "cosine", 35, 0.0286)])
    return jb.Experiment(network, jb.Expect("n(q0)"))


def sampled_chain():
    return jb.Experiment(chain(5), jb.Expect("n(q0)"), residual="sampled", tolerance=3e-5)


def with_sx(network, levels):
    modes = [dataclasses.replace(mode, levels=levels) for mode in network.modes]
    pulses = [jb.Pulse(m.name, "cosine", 35, 1 / 70, name=f"x{m.name}", carrier=m.name, drag=0.25) for m in modes]
    return jb.Network(modes, network.couplings, pulses)


def heavy_hexagons(rows, columns, seed=0):
    """Rows of qubits with a bridge at every fourth. Frequencies scatter by 5 MHz about a plan without collisions."""
    plan = {(r, c): [4.79, 4.90, 4.82, 4.65][(c + 2 * r) % 4] for r in range(rows) for c in range(columns)}
    links = [((r, c), (r, c + 1)) for r in range(rows) for c in range(columns - 1)]
    for r, c in [(k, j) for k in range(rows - 1) for j in range(2 * (k % 2), columns, 4)]:
        plan[r + 0.5, c] = 4.74
        links += [((r, c), (r + 0.5, c)), ((r + 0.5, c), (r + 1, c))]
    names, random = {place: f"q{k}" for k, place in enumerate(plan)}, np.random.default_rng(seed)
    modes = [jb.Mode(names[p], random.normal(f, 0.005), -0.31, levels=3, t1=2.5e5, t2=1.5e5) for p, f in plan.items()]
    pulses = [jb.Pulse(mode.name, "cosine", 35, 1 / 70, drag=0.25) for mode in modes]
    return jb.Network(modes, [jb.Coupling((names[a], names[b]), 0.002) for a, b in links], pulses)


def steady_readout():
    """The network of `17-bright-readout` under a lasting tone, which fills it with about 16 photons."""
    modes = [jb.Mode("q", 5.0, -0.3, t1=4e4), jb.Mode("r", 6.5, t1=25.0)]
    tone = jb.Pulse("r", "square", amplitude=0.026, carrier=6.5035)
    network = jb.Network(modes, [jb.Coupling(("q", "r"), 0.08)], [tone])
    return jb.Experiment(network, jb.Steady(["n(r)", "a(r)", "n(q)"]), tolerance=3e-3)


def guadalupe():
    """Calibration figures © IBM, from Qiskit/qiskit-ibm-runtime at commit 73514f0 (Apache 2.0)."""
    qubits = """
        5.113287 0.33523  44.9  77.1   5.161150 0.31827  46.0  59.5   5.310982 0.33184  81.4  88.1
        5.460449 0.31579  52.3  88.5   5.353538 0.33131  92.3 142.5   5.303499 0.33220  83.1  97.9
        5.136350 0.33611  91.8  14.5   5.202524 0.31733  61.7 119.2   5.174630 0.31746  48.5  83.2
        5.253691 0.33386  86.4  96.1   5.426601 0.32983  48.1  73.1   5.390183 0.33061  65.6  70.9
        5.263122 0.31645  78.1 119.1   5.038192 0.33734 119.1 100.9   5.205024 0.31733  38.9  72.5
        5.125420 0.33428  84.8 107.1
    """  # frequency and −anharmonicity in GHz, T1 and T2 in µs
    links = """
         0  1 1.7564   10 12 2.2426   11 14 1.9741   12 13 1.8164   12 15 1.9347   13 14 1.8164
         1  2 2.0290    1  4 1.8723    2  3 2.0504    3  5 2.1240    4  7 2.0789    5  8 1.8515
         6  7 1.7825    7 10 1.9819    8 11 2.0997    8  9 1.8906
    """  # two qubits, and J in MHz
    rows = np.array(qubits.split(), float).reshape(-1, 4)
    modes = [jb.Mode(f"q{k}", f, -a, levels=4, t1=1e3 * t1, t2=1e3 * t2) for k, (f, a, t1, t2) in enumerate(rows)]
    rows = np.array(links.split(), float).reshape(-1, 3)
    return jb.Network(modes, [jb.Coupling((f"q{i:g}", f"q{j:g}"), strength / 1e3) for i, j, strength in rows])


def echoed_cross_resonance(control, target):
    """One guess for any pair whose control is the higher: two halves of opposite sign, an echo, and a target tone."""
    half = {"mode": control, "shape": "spline", "duration": 160, "amplitude": 0.08, "carrier": target}
    return [
        jb.Pulse(**half, name=f"{control}-plus", samples=[-0.5] * 7),
        jb.Pulse(control, "cosine", 40, 1 / 40, name=f"{control}-echo", start=160, carrier=control, drag=0.24),
        jb.Pulse(**half, name=f"{control}-minus", samples=[0.5] * 7, start=200),
        jb.Pulse(target, "spline", 360, 0.02, name=f"{control}-target", carrier=target, samples=[0.0] * 15),
    ]
