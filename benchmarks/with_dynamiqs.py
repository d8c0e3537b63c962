"""dynamiqs's solvers, with sparse operators, a rotating frame and double precision. Compiling is not timed."""

import functools

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np

from tests import reference

dq.set_precision("double")
dq.set_progress_meter(False)
WHOLE = ["Tsit5", "Dopri8"]
LOW_RANK = ["LowRank 2", "LowRank 3", "LowRank 4"]


def operator(qobj):
    return dq.asqarray(qobj.full(), layout=dq.dia)


def states(hamiltonian, jumps, kets, times, method, rtol):
    """Whole states step to an absolute tolerance of rtol/100. A new tolerance would compile anew, so the state is
    scaled instead, which for a linear equation is the same. `LowRank` is not linear, and its rtol is static."""
    if method.startswith("LowRank"):
        steps = dq.method.Tsit5(rtol=rtol, atol=rtol / 100)
        low = dq.method.LowRank(int(method.split()[1]), steps, dq.method.LowRank.cholesky, key=jax.random.key(0))
        return dq.mesolve(hamiltonian, jumps, kets, times, method=low).states.to_jax()
    scale, steps = 100 / rtol, getattr(dq.method, method)(rtol=1e-13, atol=1.0, max_steps=10**6)
    if not jumps:
        return dq.sesolve(hamiltonian, scale * kets, times, method=steps).states.to_jax() / scale
    rho = scale * kets * kets.conj().swapaxes(-1, -2)
    return dq.mesolve(hamiltonian, jumps, rho, times, method=steps).states.to_jax() / scale


def solver(network, starts, times, frame, *_):
    """`solve(scale, method, rtol)`: each start's states, with the first pulse scaled. Pulses last the whole time."""
    idle, jumps = operator(reference.idle(network, frame)), [operator(jump) for jump in reference.jumps(network)]
    drives = [[(operator(o), f) for o, f in reference.drives(network, pulse, frame, jnp)] for pulse in network.pulses]
    kets = np.array([start.full() for start in starts])

    def solve(scale, method, rtol):
        hamiltonian = idle
        for k, terms in enumerate(drives):
            for term, f in terms:
                hamiltonian += dq.modulated(lambda t, f=f, c=1.0 if k else scale: c * f(t), term)
        found = states(hamiltonian, jumps, jnp.asarray(kets if len(kets) > 1 else kets[0]), times, method, rtol)
        return found if len(kets) > 1 else found[None]

    return solve


def jitted(function, argument=1.0):
    """`prepare` for `function(argument, method, rtol)`."""

    @functools.cache
    def compiled(method, fixed):
        return jax.jit(lambda x, rtol: function(x, method, fixed or rtol)).lower(argument, 1.0).compile()

    def prepare(method, rtol):
        call = compiled(method, rtol * method.startswith("LowRank"))

        def run():
            try:
                return jax.device_get(call(argument, rtol))
            except jax.errors.JaxRuntimeError:  # it ran out of steps
                return jax.tree.map(lambda like: np.full(like.shape, np.nan), call.out_info)

        return run

    return prepare
