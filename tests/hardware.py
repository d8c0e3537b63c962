"""Circuits, lines and noise for QuTiP, sharing no formula with the package, and random problems of each.

A circuit is solved in its idle eigenstates, where flux only scales cos φ. So it needs more levels than we do.
"""

import dataclasses
import itertools
import math

import numpy as np
import qutip
import scipy.integrate

import jaxboson as jb
from jaxboson.errors import silenced
from tests import reference
from tests.reference import TAU

EXACT = reference.EXACT | {"rtol": 1e-10, "atol": 1e-12}


def josephson(mode, added=0.0):
    angle = math.pi * ((mode.flux or 0) + added)
    return mode.ej * np.hypot(np.cos(angle), (mode.asymmetry or 0) * np.sin(angle))


def idle_circuit(mode, levels):
    """Its energies, its charge over the lowest element, and cos φ."""
    n = np.arange(-50, 51)
    cosine = (np.eye(len(n), k=1) + np.eye(len(n), k=-1)) / 2
    energies, states = np.linalg.eigh(np.diag(4 * mode.ec * n**2) - josephson(mode) * cosine)
    states = states[:, :levels]
    for k in range(1, levels):
        states[:, k] *= np.sign(states[:, k - 1] * n @ states[:, k])
    charge = states.T * n @ states
    return energies[:levels] - energies[0], charge / charge[0, 1], states.T @ cosine @ states


def arriving(network, pulse):
    """s(t) after the pulse's line, by integrating the filter's own equation."""
    sent, cuts = reference.shape(pulse), reference.edges(pulse)
    line = next((line for line in network.lines if (line.mode, line.kind) == (pulse.mode, pulse.kind)), None)

    def plain(t):
        return sent(t - pulse.start) if cuts[0] <= t <= cuts[-1] else 0.0

    if not line or not line.settling:
        return plain
    heights, times = (np.array([term[key] for term in line.settling]) for key in ("height", "time"))
    parts, w = [], 0j * times
    for low, high in itertools.pairwise(cuts):
        inside = lambda t, w, low=low, high=high: (plain(min(max(t, low + 1e-11), high - 1e-11)) - w) / times  # noqa: E731
        found = scipy.integrate.solve_ivp(inside, (low, high), w, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13)
        parts.append(found.sol)
        w = found.y[:, -1]

    def settled(t):
        if not cuts[0] < t < cuts[-1]:
            return 0.0 if t <= cuts[0] else -heights @ (w * np.exp((cuts[-1] - t) / times))
        return plain(t) + heights @ (plain(t) - parts[np.searchsorted(cuts, t) - 1](t))

    return settled


def signals(network, kind):
    """For each mode, the sum of A·c(t) over all pulses of this kind that reach it."""
    found = {}
    for pulse in (pulse for pulse in network.pulses if pulse.kind == kind):
        shape, carrier = arriving(network, pulse), pulse.carrier
        carrier = (network[pulse.mode].frequency if kind == "drive" else 0.0) if carrier is None else carrier
        leaks = next((line.crosstalk for line in network.lines if (line.mode, line.kind) == (pulse.mode, kind)), None)
        for mode, gain in {pulse.mode: 1.0, **(leaks or {})}.items():
            found.setdefault(mode, []).append((gain * pulse.amplitude * np.exp(1j * pulse.phase), shape, carrier))
    return {
        mode: lambda t, parts=parts: sum(a * s(t) * np.exp(-1j * TAU * f * t) for a, s, f in parts)
        for mode, parts in found.items()
    }


def circuits(network, levels):
    """The idle H and the terms that change, for circuits whose couplings and drives are whole products of charges."""
    tables = {mode.name: idle_circuit(mode, count) for mode, count in zip(network.modes, levels, strict=True)}

    def embed(name, matrix):
        factors = [qutip.Qobj(matrix if other == name else np.eye(len(tables[other][0]))) for other in tables]
        return qutip.tensor(factors).tidyup(1e-9).to("csr")

    idle = sum(embed(name, np.diag(energies)) for name, (energies, _, _) in tables.items())
    for coupling in network.couplings:
        idle += coupling.strength * math.prod(embed(name, tables[name][1]) for name in coupling.modes)
    terms = [
        [embed(name, tables[name][1]), lambda t, c=c: TAU * c(t).real] for name, c in signals(network, "drive").items()
    ]
    for name, flux in signals(network, "flux").items():
        mode, cosine = network[name], tables[name][2] - tables[name][2][0, 0] * np.eye(len(tables[name][2]))
        terms += [[embed(name, cosine), lambda t, m=mode, c=flux: TAU * (josephson(m) - josephson(m, c(t).real))]]
    return TAU * idle, terms


def evolved(network, idle, terms, ket, duration):
    cuts = sorted({0, duration, *(t for pulse in network.pulses for t in reference.edges(pulse) if t < duration)})
    for low, high in itertools.pairwise(cuts):
        ket = qutip.sesolve([idle, *terms], ket, [low + 1e-11, high - 1e-11], options=EXACT).final_state
    return ket


def dressed_basis(idle, levels, wanted):
    """The eigenstates that these bare ones become, and their energies."""
    energies, vectors = np.linalg.eigh(idle.full().real)
    bare = np.ravel_multi_index(np.array(wanted).T, levels)
    best = abs(vectors[bare]).argmax(1)
    return vectors[:, best] * np.sign(vectors[bare, best]), energies[best] - energies[best[0]]


def circuit(rng):
    """A flux pulse of any shape, and a drive, on a circuit that may have a fixed neighbour."""
    tuned = jb.Mode("q", ej=rng.uniform(18, 30), ec=rng.uniform(0.18, 0.25), asymmetry=rng.uniform(0, 0.6))
    tuned, duration = dataclasses.replace(tuned, flux=rng.uniform(-0.1, 0.1)), rng.uniform(5, 12)
    shape, more = [
        ("flattop", {"rise": 2.0}),
        ("square", {}),
        ("samples", {"samples": [1, -0.5, 0.8]}),
        ("cosine", {"carrier": 0.2}),
    ][rng.integers(4)]
    flux = jb.Pulse("q", shape, duration, rng.uniform(0.05, 0.17), kind="flux", start=0.5, **more)
    drive = jb.Pulse("q", "cosine", duration, 0.03, carrier=float(tuned.frequency) - 0.1, counter_rotating=True)
    modes, levels = ([tuned], [12]) if rng.random() < 0.5 else ([tuned, jb.Mode("r", ej=16.0, ec=0.22)], [11, 5])
    couplings = [jb.Coupling(("q", "r"), rng.uniform(0.005, 0.02), counter_rotating=True)] * (len(modes) - 1)
    model, start = jb.Network(modes, couplings, [flux, drive]), [qutip.basis(n, 0) for n in levels]
    start[0] = (start[0] + qutip.basis(levels[0], 1)).unit()
    final = evolved(model, *circuits(model, levels), qutip.tensor(start), duration + 1)
    rho = (final.ptrace(0) if len(modes) > 1 else final.proj()).full()
    truth = [[2 * rho[1, 0].real], [2 * rho[1, 0].imag], [rho[2, 2]]]
    task = jb.Expect(["sx(q)", "sy(q)", "proj(q, 2)"], state={"q": "+"})
    return jb.Experiment(model, task, duration=duration + 1, tolerance=10 ** rng.uniform(-5, -3)), truth


def coupler(rng):
    """A circuit that a flux pulse of any speed tunes towards or through two others, between their dressed states."""
    tuned = jb.Mode("c", ej=rng.uniform(30, 38), ec=0.18, asymmetry=0.1, flux=rng.uniform(0.05, 0.12))
    qubits = [jb.Mode(name, ej=rng.uniform(13, 17), ec=0.22) for name in "ab"]
    couplings = [jb.Coupling((name, "c"), rng.uniform(0.04, 0.11), counter_rotating=True) for name in "ab"]
    duration = rng.uniform(8, 20)
    shape, more = [
        ("flattop", {"rise": duration / 2 * 10 ** rng.uniform(-0.7, 0)}),
        ("cosine", {}),
        ("spline", {"samples": rng.uniform(0.5, 1, 4)}),
    ][rng.integers(3)]
    pulse = jb.Pulse("c", shape, duration, rng.uniform(0.1, 0.23), kind="flux", **more)
    model = jb.Network([qubits[0], tuned, qubits[1]], couplings, [pulse])

    levels = [6, 11, 6]
    idle, terms = circuits(model, levels)
    states = dressed_basis(idle, levels, [(k, 0, l) for k, l in np.ndindex(2, 2)])[0]
    start = qutip.Qobj(states[:, 2] + states[:, 3], dims=[levels, [1]]).unit()
    populations = abs(states.T @ evolved(model, idle, terms, start, duration).full()) ** 2
    observables = ["proj(a, 1)*proj(c, 0)*proj(b, 0)", "proj(a, 1)*proj(c, 0)*proj(b, 1)"]
    task = jb.Expect(observables, state={"a": 1, "b": "+"}, basis="dressed")
    return jb.Experiment(model, task, tolerance=10 ** rng.uniform(-4.5, -3)), populations[2:]


def line(rng):
    """A drive and a detuning of any shapes, through lines that settle in 0.3 ns to 10 µs and leak to a neighbour."""
    modes = [jb.Mode(name, 5 + rng.uniform(-0.05, 0.05), levels=2) for name in "ab"]
    options = [("square", {}), ("cosine", {}), ("gaussian", {}), ("flattop", {"rise": 3.0})]
    options += [(name, {"samples": rng.uniform(-1, 1, 5)}) for name in ("samples", "spline")]
    pulses, lines = [], []
    for kind in ("drive", "detuning"):
        shape, more = options[rng.integers(len(options))]
        pulses += [jb.Pulse("a", shape, rng.uniform(8, 25), 0.03, kind=kind, start=rng.uniform(0, 5), **more)]
        settling = [(rng.uniform(-1, 0.3), 10 ** rng.uniform(-0.5, 4)) for _ in range(rng.integers(1, 4))]
        lines += [jb.Line("a", kind=kind, settling=settling, crosstalk={"b": 0.2 * rng.normal() + 0.1j})]
    model, terms = jb.Network(modes, [jb.Coupling(("a", "b"), 0.003)], pulses, lines), []
    for name, c in signals(model, "drive").items():
        a, turned = reference.lowering(model, name), lambda t, c=c: math.pi * c(t) * np.exp(5j * TAU * t)
        terms += [[a.dag(), turned], [a, lambda t, f=turned: np.conj(f(t))]]
    for name, c in signals(model, "detuning").items():
        terms += [[reference.projector(model, name, 1), lambda t, c=c: TAU * c(t).real]]
    final = evolved(model, reference.idle(model, 5.0), terms, reference.ket(model, {"b": "+"}), 40.0)
    truth = [[qutip.expect(reference.lowering(model, name), final)] for name in "ab"]  # 5 GHz has made whole turns
    task = jb.Expect(["a(a)", "a(b)"], state={"b": "+"})
    return jb.Experiment(model, task, duration=40.0, tolerance=10 ** rng.uniform(-6, -3)), truth


def phase_variance(noise, switches):
    """Of ∫2π·ξ dt, with a sign that changes at these times, the last being the end."""
    edges, signs = np.append(0, switches), (-1.0) ** np.arange(len(switches))
    low, high = (1e-9, 0.1) if noise.band is None else noise.band
    f = np.unique(
        np.concatenate([np.geomspace(low, high, 40_000), np.linspace(low, min(high, 300 / edges[-1]), 40_000)])
    )
    window = (np.diff(edges) * signs * np.sinc(f[:, None] * np.diff(edges))) * np.exp(
        1j * math.pi * f[:, None] * (edges[1:] + edges[:-1])
    )
    spectrum = (noise.pink or 0) ** 2 / f + (noise.spectrum(f) if noise.spectrum else 0)
    return TAU**2 * (
        ((noise.static or 0) * signs @ np.diff(edges)) ** 2 + np.trapezoid(spectrum * abs(window.sum(1)) ** 2, f)
    )


def noise(rng):
    """Free decay, an echo or a train of them, under weak to strong noise, against the closed form."""
    duration, flips, size = 10 ** rng.uniform(2, 3.7), int(rng.choice([0, 1, 4])), 10 ** rng.uniform(-2.5, -0.8)
    sizes = [{"static": 3 * size}, {"pink": size}, {"static": size, "pink": size}][rng.integers(3)]
    band = (1e-9, 10 ** rng.uniform(-3, -1))
    process = jb.Noise("q", band=band if "pink" in sizes else None, **{key: v / duration for key, v in sizes.items()})
    switches, width = duration * (np.arange(flips) + 0.5) / max(flips, 1), 1e-5 * duration
    with silenced():  # the pulses are as short as the closed form takes them to be
        pulses = [jb.Pulse("q", "square", width, 0.5 / width, start=t - width / 2) for t in switches]
    model = jb.Network([jb.Mode("q", 5.0, levels=2, t2=5 * duration)], pulses=pulses, noise=[process])
    truth = math.exp(-0.2 - phase_variance(process, [*switches, duration]) / 2)
    task, tolerance = jb.Expect("sx(q)", state={"q": "+"}, frame="rotating"), 10 ** rng.uniform(-3.5, -2.5)
    return jb.Experiment(model, task, duration=duration, tolerance=tolerance * min(1, 30 * size)), [[truth]]


def spectrum(rng):
    """Free decay under a line of any width, or a flat band with sharp ends, slow or fast and over a 1/f background."""
    duration = 10 ** rng.uniform(2, 3.5)
    centre = 10 ** rng.uniform(-8, math.log10(20 / duration))
    width = centre * 10 ** rng.uniform(-4.5, -1)
    rms = 10 ** rng.uniform(-2, -1) * max(1 / duration, centre)
    shape = [
        lambda x: np.exp(-(x**2) / 2) / TAU**0.5,
        lambda x: (abs(x) < 3) / 6,
        lambda x: 2 / math.pi / (1 + x**2) ** 2,
    ][rng.integers(3)]
    background = jb.Noise("q", pink=rng.choice([0, 0.003]) / duration, band=(1e-9, 30 / duration))

    def density(f):
        return rms**2 * shape((f - centre) / width) / width + background.pink**2 / f

    def weighted(x):
        return shape(x) * np.sinc((centre + width * x) * duration) ** 2

    ends = (np.array(background.band) - centre) / width
    cuts = np.unique(np.clip([*ends, *np.outer([-1, 1], 3 * 4.0 ** np.arange(8)).ravel()], *ends))
    seen = sum(scipy.integrate.quad(weighted, *pair, limit=200)[0] for pair in itertools.pairwise(cuts))
    variance = (TAU * rms * duration) ** 2 * seen + phase_variance(background, [duration])
    process = jb.Noise("q", spectrum=density, band=background.band)
    model = jb.Network([jb.Mode("q", 5.0, levels=2)], noise=[process])
    task = jb.Expect("sx(q)", state={"q": "+"}, frame="rotating")
    experiment = jb.Experiment(model, task, duration=duration, tolerance=10 ** rng.uniform(-4, -3))
    return experiment, [[math.exp(-variance / 2)]]


def sharp(rng):
    """A narrow Gaussian, or a function that rings, through a line. On resonance only the area that arrives counts."""
    duration = rng.uniform(20, 60)
    height = rng.uniform(-1, 0.3)
    time = 10 ** rng.uniform(-0.5, 1.5)
    if rng.random() < 0.5:
        sigma = duration * 10 ** rng.uniform(-3.3, -1.5)
        shape, more, amplitude = "gaussian", {"sigma": sigma}, 0.1 / sigma
        decayed = sigma * TAU**0.5 * math.exp(-duration / 2 / time + sigma**2 / 2 / time**2)
        decayed *= math.erfc((sigma / time - duration / 2 / sigma) / 2**0.5) / 2
        area = sigma * TAU**0.5
    else:
        turning = TAU * rng.uniform(100, 1500) / duration
        shape, more, amplitude = (lambda t: 1 + 30 * np.sin(turning * t)), {}, 0.2 / duration
        rate = 1 / time + 1j * turning
        ringing = (np.exp(1j * turning * duration) - math.exp(-duration / time)) / rate
        decayed = -time * math.expm1(-duration / time) + 30 * ringing.imag
        area = duration + 30 * (1 - math.cos(turning * duration)) / turning
    with silenced():  # a narrow pulse is tall
        pulse = jb.Pulse("q", shape, duration, amplitude, **more)
    model = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[pulse], lines=[jb.Line("q", settling=[(height, time)])])
    truth = math.sin(math.pi * amplitude * (area + height * decayed)) ** 2
    return jb.Experiment(model, jb.Expect("n(q)"), tolerance=10 ** rng.uniform(-7, -4)), [[truth]]
