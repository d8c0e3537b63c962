"""QuTiP's solvers, with sparse operators, a rotating frame and tabulated coefficients. It never imports JAX."""

import functools
import json
import sys
import types

import numpy as np
import qutip
import scipy.linalg

from tests import reference

INTEGRATORS = ["adams", "vern7", "tsit5"]


def methods(network):
    forms = ("", " on matrices") if reference.jumps(network) else ("",)
    return [name + form for form in forms[::-1] for name in INTEGRATORS]


def options(method, rtol):
    return {"method": method.split()[0], "rtol": rtol, "atol": rtol / 100, "nsteps": 10**8, "normalize_output": False}


def hamiltonian(network, frame):
    """A mode's pulses share one spline, which QuTiP evaluates in compiled code."""
    terms, points = [], 400 if len(network.pulses) < 10 else 80
    for key in dict.fromkeys((pulse.mode, pulse.kind) for pulse in network.pulses):
        pulses = [pulse for pulse in network.pulses if (pulse.mode, pulse.kind) == key]
        step = min(min(p.duration, 10 * (p.rise or p.duration)) for p in pulses) / points
        times = step * np.arange(max(p.start + p.duration for p in pulses) / step + 20)
        parts = [reference.drives(network, pulse, frame) for pulse in pulses]
        for k, (operator, _) in enumerate(parts[0]):
            table = np.zeros(len(times), complex)
            for pulse, part in zip(pulses, parts, strict=True):
                on = (times >= pulse.start) & (times <= pulse.start + pulse.duration)
                table[on] += [part[k][1](t) for t in times[on]]
            terms.append([operator, qutip.coefficient(table, tlist=times)])
    return qutip.QobjEvo([reference.idle(network, frame), *terms])


def evolution(network, starts, times, frame, *_):
    """`prepare(method, rtol)()` gives each start's states. Building the solver is not in that call."""
    terms, jumps, size = hamiltonian(network, frame), reference.jumps(network), starts[0].shape[0]
    late = [pulse.duration / 2 for pulse in network.pulses if pulse.start]  # which a long step would miss

    @functools.cache
    def solver(matrices):
        return qutip.MESolver(terms, jumps, options={"matrix_form": matrices}) if jumps else qutip.SESolver(terms)

    def prepare(method, rtol):
        ready = solver(method.endswith("matrices"))
        ready.options = options(method, rtol) | {"max_step": min(late, default=0)}

        def call():
            try:
                return np.array([[state.full() for state in ready.run(start, times).states] for start in starts])
            except qutip.solver.IntegratorException:  # a miss, like any other
                return np.full((len(starts), len(times), size, size if jumps else 1), np.nan)

        return call

    return prepare


def exponential(network, starts, times, frame, *_):
    """The same for one start: steps while a pulse is on, and then the Liouvillian's exponential, which it builds."""
    from threadpoolctl import ThreadpoolController  # which a process that is timed whole should not load

    libraries = ThreadpoolController()
    end = max((pulse.start + pulse.duration for pulse in network.pulses), default=0)
    idle, jumps = reference.idle(network, frame), reference.jumps(network)
    driven = evolution(network, starts, [0, end], frame) if end else None

    def prepare(method, rtol):
        pulses = driven(method, rtol) if end else None

        @libraries.wrap(limits=1, user_api="blas")  # threads take twice as long on such small matrices
        def call():
            generator, states = qutip.liouvillian(idle, jumps).full(), [starts[0].proj().full()]
            leap = functools.cache(lambda length: scipy.linalg.expm(generator * length))
            rho = (pulses()[0, -1] if end else states[0]).T.ravel()
            for length in np.diff([end, *times[1:]]):
                rho = leap(round(length, 6)) @ rho
                states.append(rho.reshape(states[0].shape).T)
            return np.array([states])

        return call

    return prepare


def describe(posed, entry):
    """A job as JSON, for a process of its own."""
    parts = {key: [vars(part) for part in getattr(posed.network, key)] for key in ("modes", "couplings", "pulses")}
    starts = [[start.full().real.tolist(), start.full().imag.tolist()] for start in posed.starts]
    return [parts, starts, posed.times.tolist(), posed.frame, entry.method, entry.rtol]


class _Described:
    def __init__(self, parts):
        vars(self).update({key: [types.SimpleNamespace(**part) for part in some] for key, some in parts.items()})

    def __getitem__(self, name):
        return next(mode for mode in self.modes if mode.name == name)


if __name__ == "__main__":
    for parts, starts, times, frame, method, rtol in json.load(sys.stdin):
        network = _Described(parts)
        kets = [qutip.Qobj(np.add(re, 1j * np.array(im)), dims=reference.ket(network, {}).dims) for re, im in starts]
        evolution(network, kets, times, frame)(method, rtol)()
