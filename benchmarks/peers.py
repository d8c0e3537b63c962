"""QuTiP and dynamiqs at their best: a rotating frame, sparse operators, double precision, and a search
over their methods for the loosest tolerance that is accurate enough. Building the model and compiling
are not timed."""

import functools
import itertools
import math
import sys

import numpy as np
import qutip

from benchmarks.timing import best, timed
from tests import reference

QUTIP_METHODS = [(method, form) for form in (True, False) for method in ("adams", "vern7", "tsit5")]
DYNAMIQS_METHODS = ["Tsit5", "Dopri8"]


def search(prepare, methods, error, tolerance, rtol=None):
    """The least time of `prepare(method, rtol)()` whose result has `error(result) <= tolerance`.

    Returns the seconds, the method, its rtol and the error. With `rtol`, nothing looser is tried.
    """
    found = (math.inf, None, None, None)
    for method in methods:
        trial, passed, failed = rtol or tolerance, None, rtol is not None
        while 1e-12 < trial < 0.2:
            call = prepare(method, trial)
            seconds, value = timed(call)
            miss = error(value)
            print(f"  {method}, rtol {trial:.0e}: {seconds:.3g} s, error {miss:.0e}", file=sys.stderr, flush=True)
            no_gain = passed and seconds > 0.97 * passed[0]
            if miss > tolerance:
                failed = True
            elif not passed or seconds < passed[0]:
                passed = (seconds, call, trial, miss)
            if (passed and failed) or no_gain or seconds > (1 if failed else 1.6) * found[0]:
                break
            trial *= 1 / math.sqrt(10) if failed else math.sqrt(10)
        if passed and passed[0] < 1.3 * found[0]:
            again = best(passed[1]) if passed[0] < 3 else math.inf
            found = min(found, (min(passed[0], again), method, *passed[2:]), key=lambda entry: entry[0])
    return found


def qutip_hamiltonian(network):
    """Coefficients are splines, which QuTiP evaluates in compiled code."""
    frame, terms = reference.frame_of(network), []
    for pulse in network.pulses:
        times = np.linspace(0, pulse.duration, 401)
        for operator, coefficient in reference.drives(network, pulse, frame):
            terms.append([operator, qutip.coefficient(np.array([coefficient(t) for t in times]), tlist=times)])
    return qutip.QobjEvo([reference.idle(network, frame), *terms])


def qutip_options(method, rtol):
    return {"method": method, "rtol": rtol, "atol": rtol / 100, "nsteps": 10**7, "normalize_output": False}


def qutip_evolution(network, starts, duration):
    """`prepare` for the final states of these kets, or of these Hermitian matrices, in the rotating frame."""
    hamiltonian, jumps = qutip_hamiltonian(network), reference.jumps(network)

    @functools.cache
    def solver(matrix_form):
        return (
            qutip.MESolver(hamiltonian, jumps, options={"matrix_form": matrix_form})
            if jumps
            else qutip.SESolver(hamiltonian)
        )

    def prepare(method, rtol):
        ready = solver(method[1])
        ready.options = qutip_options(method[0], rtol)
        return lambda: np.array([ready.run(start, [0, duration]).final_state.full() for start in starts])

    return prepare


def dynamiqs_setup():
    import dynamiqs

    dynamiqs.set_precision("double")
    dynamiqs.set_progress_meter(False)
    return dynamiqs


def dynamiqs_operator(operator):
    dq = dynamiqs_setup()
    return dq.asqarray(operator.full(), layout=dq.dia)


def dynamiqs_solver(network, starts, duration):
    """`solve(scale, method, rtol)`: the final states, with the first pulse's amplitude scaled."""
    import jax.numpy as jnp

    dq, frame = dynamiqs_setup(), reference.frame_of(network)
    idle, jumps = (
        dynamiqs_operator(reference.idle(network, frame)),
        [dynamiqs_operator(j) for j in reference.jumps(network)],
    )
    drives = [
        [(dynamiqs_operator(op), f) for op, f in reference.drives(network, p, frame, jnp)] for p in network.pulses
    ]
    initial = jnp.array([start.full() for start in starts])
    initial = initial[0] if len(starts) == 1 else initial

    def solve(scale, method, rtol):
        hamiltonian = idle
        for k, terms in enumerate(drives):
            for operator, f in terms:
                hamiltonian += dq.modulated(lambda t, f=f, c=1.0 if k else scale: c * f(t), operator)
        return dynamiqs_final(hamiltonian, jumps, initial, duration, method, rtol).reshape(
            len(starts), *starts[0].shape
        )

    return solve


def dynamiqs_final(hamiltonian, jumps, initial, duration, method, rtol):
    """Steps to an absolute tolerance of rtol/100. A new tolerance would compile anew, for minutes, so the
    state is scaled instead, which for a linear equation is the same."""
    import jax.numpy as jnp

    dq, scale, times = dynamiqs_setup(), 100 / rtol, jnp.array([0, duration])
    options = {"method": getattr(dq.method, method)(rtol=1e-13, atol=1.0), "save_states": False}
    if jumps:
        return dq.mesolve(hamiltonian, jumps, scale * initial, times, **options).final_state.to_jax() / scale
    return dq.sesolve(hamiltonian, scale * initial, times, **options).final_state.to_jax() / scale


def jitted(function, argument=1.0):
    """`prepare` for `function(argument, method, rtol)`."""
    import jax

    @functools.cache
    def compiled(method):
        return jax.jit(function, static_argnums=1).lower(argument, method, 1.0).compile()

    return lambda method, rtol: functools.partial(lambda call: jax.device_get(call(argument, rtol)), compiled(method))


def gate_problem(network, qubits, target, duration):
    """The d² Hermitian matrices that a gate needs, and the weights that turn their images into its fidelity."""
    states, turned = reference.computational(network, qubits)
    turn = np.exp(1j * reference.TAU * reference.frame_of(network) * duration * reference.number(network).diag())
    inputs, outputs = (np.hstack([state.full() for state in group]) for group in (states, turned(duration)))
    d, ideal = len(states), turn[:, None] * outputs @ target
    starts, weights = [], []
    for m, n in itertools.product(range(d), repeat=2):
        unit = np.zeros((d, d), complex)
        unit[m, n] += 0.5 - 0.5j
        unit[n, m] += 0.5 + 0.5j
        starts.append(qutip.Qobj(inputs @ unit @ inputs.conj().T, dims=[states[0].dims[0]] * 2))
        weights.append((ideal @ unit @ ideal.conj().T + (m == n) * inputs @ inputs.conj().T).conj() / (d * (d + 1)))
    return starts, np.array(weights)
