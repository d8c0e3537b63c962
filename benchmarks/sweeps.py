"""A 64 × 64 chevron, beside a QuTiP loop and a dynamiqs batch."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import qutip

import jaxboson as jb
from benchmarks import peers
from benchmarks.timing import CASES, best, seconds, table, timed
from tests import reference

BASE = jb.load(CASES / "5-chevron.toml")
NETWORK = BASE.model
FLUX = reference.TAU * reference.lowering(NETWORK, "q0").dag() * reference.lowering(NETWORK, "q0")
START = reference.ket(NETWORK, {"q0": 1, "q1": 1}).proj()
IDLE = reference.idle(NETWORK, reference.frame_of(NETWORK))


def axes(across, up):
    return {"flux.amplitude": np.linspace(-0.49, -0.41, across), "flux.duration": np.linspace(10, 80, up)}


def flattop(t, duration, xp):
    return xp.sin(np.pi / 8 * xp.clip(xp.minimum(t, duration - t), 0, 4)) ** 2


def qutip_loop(points):
    idle, flux = qutip.liouvillian(IDLE, reference.jumps(NETWORK)), qutip.liouvillian(FLUX)

    def one(amplitude, duration, options):
        times = np.linspace(0, duration, 801)
        shape = qutip.coefficient(amplitude * flattop(times, duration, np), tlist=times)
        solver = qutip.MESolver(qutip.QobjEvo([idle, [flux, shape]]), options=options)
        return qutip.expect(START, solver.run(START, [0, duration]).final_state)

    return lambda method, rtol: (
        lambda: np.array([one(*point, peers.qutip_options(method, rtol)) for point in points]).real
    )


def dynamiqs_batch(points):
    dq = peers.dynamiqs_setup()
    idle, flux, *jumps = map(peers.dynamiqs_operator, (IDLE, FLUX, *reference.jumps(NETWORK)))

    def solve(points, method, rtol):
        # Each point is stepped on its own clock, so a short pulse does not wait for a long one.
        def one(point):
            hamiltonian = idle + dq.modulated(lambda t: point[0] * flattop(t, point[1], jnp), flux)
            return (
                (peers.dynamiqs_final(hamiltonian, jumps, START.full(), point[1], method, rtol) * START.full())
                .sum()
                .real
            )

        return jax.vmap(one)(points)

    return peers.jitted(solve, np.asarray(points))


def ours(across, up):
    experiment = dataclasses.replace(BASE, sweep=jb.Sweep(axes(across, up)))
    result = experiment.run()
    return best(experiment.run), next(iter(result.values.values())).real.ravel()


def main():
    points = np.array(list(itertools.product(*axes(64, 64).values())))
    some = np.arange(0, len(points), 67)  # the settings are searched for on these
    truth = qutip_loop(points[some])("vern9", 1e-10)()
    time, values = ours(64, 64)
    rows = [["jaxboson", seconds(time), "", f"{np.abs(values[some] - truth).max():.0e}", ""]]
    for name, solver, methods in (
        ("QuTiP", qutip_loop, ["adams", "vern7", "tsit5"]),
        ("dynamiqs", dynamiqs_batch, peers.DYNAMIQS_METHODS),
    ):
        _, method, rtol, error = peers.search(
            solver(points[some]), methods, lambda found: np.abs(found - truth).max(), 1e-4
        )
        theirs = timed(solver(points)(method, rtol))[0]
        rows.append([name, seconds(theirs), f"{method}, {rtol:.0e}", f"{error:.0e}", f"{theirs / time:.1f}"])
    table(["4,096 points", "time", "settings", "error", "our lead"], rows)
    print(f"Ten times the points take {ours(640, 64)[0] / time:.1f} times as long.\n")
