"""A network in QuTiP, written from the file format's definitions and sharing no formula with the package."""

import cmath
import itertools
import math

import numpy as np
import qutip
import scipy.constants
from scipy.integrate import simpson
from scipy.interpolate import BSpline

import jaxboson as jb

TAU = 2 * math.pi
EXACT = {"method": "vern9", "rtol": 1e-11, "atol": 1e-13, "nsteps": 10**8, "normalize_output": False}


def embed(network, name, operator):
    factors = [operator if m.name == name else qutip.qeye(m.levels) for m in network.modes]
    return qutip.tensor(factors).to("csr")


def lowering(network, name):
    return embed(network, name, qutip.destroy(network[name].levels))


def projector(network, name, level):
    return embed(network, name, qutip.fock_dm(network[name].levels, level))


def ket(network, state):
    def factor(mode):
        given = state.get(mode.name, 0)
        if isinstance(given, str):
            return (qutip.basis(mode.levels, 0) + int(given + "1") * qutip.basis(mode.levels, 1)).unit()
        return qutip.basis(mode.levels, given)

    return qutip.tensor([factor(mode) for mode in network.modes])


def shape(pulse, xp=math):
    """s(τ) with its DRAG term. A cosine also works on `xp = jax.numpy`."""
    d, drag = pulse.duration, pulse.drag or 0
    if callable(pulse.shape):
        return lambda tau: complex(pulse.shape(tau))
    if pulse.shape == "square":
        return lambda tau: 1.0
    if pulse.shape == "cosine":
        return lambda tau: xp.sin(math.pi * tau / d) ** 2 + 1j * drag * math.pi / d * xp.sin(TAU * tau / d)
    if pulse.shape == "flattop":

        def flattop(tau):
            angle = math.pi * min(tau, d - tau, pulse.rise) / (2 * pulse.rise)
            slope = math.pi / (2 * pulse.rise) * math.sin(2 * angle) * (1 if tau < d / 2 else -1)
            return math.sin(angle) ** 2 + 1j * drag * slope

        return flattop
    if pulse.shape == "gaussian":
        sigma = pulse.sigma or d / 4
        floor = math.exp(-(d**2) / (8 * sigma**2))

        def gaussian(tau):
            g = math.exp(-((tau - d / 2) ** 2) / (2 * sigma**2))
            return (g - floor - 1j * drag * g * (tau - d / 2) / sigma**2) / (1 - floor)

        return gaussian
    count = len(pulse.samples)
    if pulse.shape == "samples":
        return lambda tau: pulse.samples[min(int(tau / d * count), count - 1)]
    spline = BSpline(np.arange(-3, count + 7) * d / (count + 3), np.pad(pulse.samples, 3), 3)
    return lambda tau: complex(spline(tau))


def edges(pulse):
    if pulse.shape == "flattop":
        return pulse.start + np.array([0, pulse.rise, pulse.duration - pulse.rise, pulse.duration])
    count = 1 if pulse.samples is None else len(pulse.samples) + 3 * (pulse.shape == "spline")
    return pulse.start + np.linspace(0, pulse.duration, count + 1)


def frame_of(network):
    rotating = not any(c.counter_rotating for c in network.couplings)
    return rotating * float(np.mean([mode.frequency for mode in network.modes]))


def number(network):
    return sum(lowering(network, m.name).dag() * lowering(network, m.name) for m in network.modes)


def idle(network, frame):
    total = -frame * number(network)
    for mode in network.modes:
        a = lowering(network, mode.name)
        total += mode.frequency * a.dag() * a + (mode.anharmonicity or 0) / 2 * a.dag() * a.dag() * a * a
    for coupling in network.couplings:
        a, b = (lowering(network, name) for name in coupling.modes)
        half = a.dag() * b + coupling.counter_rotating * a * b
        total += coupling.strength * (half + half.dag())
    return TAU * total


def drives(network, pulse, frame, xp=math):
    """The pulse's terms while it is on, as [operator, coefficient of t]."""
    a, s = lowering(network, pulse.mode), shape(pulse, xp)
    if pulse.kind == "detuning":
        return [[a.dag() * a, lambda t: TAU * pulse.amplitude * s(t - pulse.start).real]]
    carrier = (network[pulse.mode].frequency if pulse.carrier is None else pulse.carrier) - frame
    exp = cmath.exp if xp is math else xp.exp

    def coefficient(t):
        return math.pi * pulse.amplitude * s(t - pulse.start) * exp(1j * (pulse.phase - TAU * carrier * t))

    return [[a.dag(), coefficient], [a, lambda t: coefficient(t).conjugate()]]


def jumps(network):
    found = []
    for mode in network.modes:
        a, kappa = qutip.destroy(mode.levels), 1 / mode.t1 if mode.t1 else 0
        ladder = [(a, mode.frequency)]
        if (mode.dissipator or ("resolved" if mode.anharmonicity else "linear")) == "resolved":
            gaps = mode.frequency + (mode.anharmonicity or 0) * np.arange(mode.levels - 1)
            ladder = [(a * qutip.fock_dm(mode.levels, k + 1), gap) for k, gap in enumerate(gaps)]
        rated = [(2 * (1 / mode.t2 - kappa / 2), a.dag() * a)] if mode.t2 else []
        for down, gap in ladder:
            energy = scipy.constants.h * gap * 1e9
            bose = 1 / math.expm1(energy / (scipy.constants.k * mode.temperature)) if mode.temperature else 0
            rated += [(kappa * (bose + 1), down), (kappa * bose, down.dag())]
        found += [math.sqrt(rate) * embed(network, mode.name, jump) for rate, jump in rated if rate > 0]
    return found


def propagate(network, start, times, begin=0.0, options=EXACT):
    """The laboratory-frame matrix at each of these ascending times, restarting at every pulse edge."""
    frame, excitations, c_ops = frame_of(network), number(network), jumps(network)

    def to_lab(matrix, t):
        turn = qutip.qdiags(np.exp(-1j * TAU * frame * t * excitations.diag()), 0, dims=matrix.dims)
        return turn * matrix * turn.dag()

    cuts = {edge for pulse in network.pulses for edge in edges(pulse) if begin < edge < times[-1]}
    found = {begin: to_lab(start.proj() if start.isket else start, -begin)}
    for low, high in itertools.pairwise(sorted({begin, *times, *cuts})):
        on = [p for p in network.pulses if p.start < (low + high) / 2 < p.start + p.duration]
        hamiltonian = qutip.QobjEvo([idle(network, frame), *(t for p in on for t in drives(network, p, frame))])
        generator, margin = qutip.liouvillian(hamiltonian, c_ops), 1e-12 * (high - low)
        span = [low + margin, high - margin]
        found[high] = qutip.mesolve(generator, found[low], span, options=options).final_state
    return [to_lab(found[t], t) for t in times]


def expect(network, state, operators, times):
    start = ket(network, state) if isinstance(state, dict) else state
    matrices = propagate(network, start, times)
    return np.array([[(operator * rho).tr() for rho in matrices] for operator in operators])


def block(network, operator, levels, duration):
    """⟨m|A(T)|n⟩ = Tr A·𝓔(|n⟩⟨m|)."""
    names = [mode.name for mode in network.modes]
    kets = [ket(network, dict(zip(names, k, strict=True))) for k in np.ndindex((levels,) * len(names))]
    return np.array([[(operator * propagate(network, n * m.dag(), [duration])[0]).tr() for n in kets] for m in kets])


def computational(network, qubits):
    """The dressed states, and the same in each qubit's own frame after a time t."""
    energies, vectors = idle(network, 0).eigenstates()
    bits = list(np.ndindex((2,) * len(qubits)))
    bare = [ket(network, dict(zip(qubits, b, strict=True))) for b in bits]
    best = [int(np.argmax([abs(v.overlap(b)) for v in vectors])) for b in bare]
    states = [vectors[k] * np.sign(vectors[k].overlap(b)) for k, b in zip(best, bare, strict=True)]
    own = [energies[best[2**k]] - energies[best[0]] for k in reversed(range(len(qubits)))]
    return states, lambda t: [s * np.exp(-1j * np.dot(b, own) * t) for s, b in zip(states, bits, strict=True)]


def gate(network, qubits, target, duration, evolve=None):
    """The average fidelity and the leakage, in the dressed basis."""
    evolve = evolve or (lambda matrix: propagate(network, matrix, [duration])[0])
    states, turned = computational(network, qubits)
    d, outputs = len(states), turned(duration)
    ideal = [sum(target[k, m] * outputs[k] for k in range(d)) for m in range(d)]
    process = kept = 0
    for m, n in itertools.combinations_with_replacement(range(d), 2):
        image = evolve(states[m] * states[n].dag())
        process += (1 + (m != n)) * complex(image.matrix_element(ideal[m], ideal[n])).real / d**2
        kept += (m == n) * sum(complex(image.matrix_element(s, s)).real for s in states) / d
    return (d * process + kept) / (d + 1), 1 - kept


def readout(network, duration, efficiency, options=EXACT):
    """The SNR and the two flips of the first mode, as the second reads it out."""
    (qubit, resonator), times = network.modes, np.linspace(0, duration, 6 * int(duration) + 1)
    vectors = np.hstack([vector.full() for vector in idle(network, 0).eigenstates()[1]])
    dressed = vectors[:, abs(vectors).argmax(1)].T.reshape(qubit.levels, resonator.levels, -1)
    fields, flips, a = [], [], lowering(network, resonator.name)
    for k in range(2):
        matrices = propagate(network, qutip.Qobj(dressed[k, 0], dims=[a.dims[0], [1]]), times, options=options)
        fields.append(qutip.expect(a, matrices))
        flips.append(1 - np.einsum("ni,ij,nj", dressed[k].conj(), matrices[-1].full(), dressed[k]).real)
    return math.sqrt(2 * efficiency / resonator.t1 * simpson(abs(np.subtract(*fields)) ** 2, x=times)), *flips


def kerr_resonator(detuning, kerr, drive, levels=None, kappa=0.01):
    """H = −detuning·n + kerr/2·a†²a² + drive·(a + a†) in units of κ, up to its sign."""
    mode = jb.Mode("r", 7.0, -kerr * kappa / TAU, levels=levels, t1=1 / kappa, dissipator="linear")
    tone = jb.Pulse("r", "square", amplitude=drive * kappa / math.pi, carrier=7 - detuning * kappa / TAU)
    return jb.Network([mode], pulses=[tone])


def kerr_photons(detuning, kerr, drive):
    """Its steady ⟨n⟩, by the series of Drummond and Walls."""
    k = np.arange(4000)
    logs = np.cumsum([0, *np.log(8 * (drive / kerr) ** 2 / (k + 1) / abs(k - (2 * detuning + 1j) / kerr) ** 2)])
    return np.average(np.arange(len(logs)), weights=np.exp(logs - logs.max())) / 2
