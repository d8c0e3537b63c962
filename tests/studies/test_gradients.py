"""The gradient by each kind of path, alone, against finite differences. Alone, all other numbers stay on the host."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxboson as jb
from jaxboson.model.paths import UNITS, key_of
from tests.marks import few_levels


def sech(t, width):
    return 1 / jnp.cosh((t - 3) / width)


BATH = {"t1": 60.0, "t2": 40.0, "temperature": 0.08}
KERR = jb.Network(
    [jb.Mode("q", 5.0, -0.25, levels=3, **BATH), jb.Mode("r", 5.04, levels=2)],
    [jb.Coupling(("q", "r"), 0.01, name="bus")],
    [
        jb.Pulse("q", "gaussian", 6, 0.06, start=0.5, carrier=5.01, phase=0.3, drag=0.2, sigma=1.2, name="x"),
        jb.Pulse("q", "flattop", 4, 0.03, rise=1.0, kind="detuning", after="x", delay=0.4, name="z"),
        jb.Pulse("bus", "samples", 5, 0.01, samples=[0.4, -0.7], kind="coupling", start=1.1, name="j"),
    ],
)
DRIVEN = jb.Network([jb.Mode("q", 5.0, levels=2), jb.Mode("r", 5.04, levels=2)], KERR.couplings, KERR.pulses[:1])
LINE = dataclasses.replace(DRIVEN, lines=[jb.Line("q", name="line", settling=[(-0.4, 2.0)], crosstalk={"r": 0.2})])
FUNCTION = dataclasses.replace(DRIVEN, pulses=[jb.Pulse("q", Partial(sech, width=1.5), 6, 0.05, name="f")])
FLUX = jb.Network(
    [jb.Mode("q", ej=16.0, ec=0.22, asymmetry=0.3, flux=0.05, levels=3), jb.Mode("r", 4.95, levels=2)],
    KERR.couplings,
    [jb.Pulse("q", "samples", 3, 0.06, samples=[0.5, 0.9], kind="flux", start=0.3, name="z")],
)
MODULATED = dataclasses.replace(
    FLUX,
    pulses=[jb.Pulse("q", "flattop", 4, 0.06, rise=1.0, kind="flux", carrier=0.1, phase=0.2, name="z")],
    lines=[jb.Line("q", kind="flux", name="line", settling=[(-0.2, 2.0)])],
)
LADDER = jb.Network(
    [jb.Mode("q", energies=[0, 0.6, 2.0], charge=np.ones((3, 3))), jb.Mode("r", 0.7, levels=2)], KERR.couplings
)
CHARGED = dataclasses.replace(DRIVEN, modes=[jb.Mode("q", ej=4.0, ec=1.0, ng=0.2, levels=3), DRIVEN["r"]])
FLUXONIUM = dataclasses.replace(FLUX, modes=[jb.Mode("q", ej=4.0, ec=1.0, el=1.0, flux=0.1, levels=3), FLUX["r"]])
NOISY = dataclasses.replace(DRIVEN, noise=[jb.Noise("q", name="n", static=3e-3, pink=1e-3, band=(1e-4, 2e-2))])
FLUX_NOISE = dataclasses.replace(FLUX, noise=[jb.Noise("q", kind="flux", name="n", static=2e-3)])
SYSTEM = jb.System({"q": 3, "r": 2}, [("x(q)*x(r)", "g")], [("rate", "a(q)")], {"g": 0.02, "rate": 0.03})
PATHS = [
    *((KERR, f"q.{key}") for key in ("frequency", "anharmonicity", *BATH)),
    *((KERR, f"x.{key}") for key in ("amplitude", "duration", "start", "carrier", "phase", "drag", "sigma")),
    *((KERR, path) for path in ("bus.strength", "z.amplitude", "z.rise", "z.delay", "j.amplitude", "j.samples")),
    (KERR, "duration"),
    *((LINE, f"line.{key}") for key in ("settling.0.height", "settling.0.time", "crosstalk.r")),
    *((LINE, f"x.{key}") for key in ("sigma", "duration")),
    (FUNCTION, "f.width"),
    *((FLUX, f"q.{key}") for key in ("ej", "ec", "asymmetry", "flux")),
    *((FLUX, path) for path in ("z.amplitude", "z.samples", "z.duration", "z.start", "bus.strength")),
    *((MODULATED, path) for path in ("z.carrier", "z.phase", "z.rise", "line.settling.0.height")),
    (CHARGED, "q.ng"),
    (FLUXONIUM, "q.el"),
    (LADDER, "q.energies"),
    *((NOISY, f"n.{key}") for key in ("static", "pink", "band")),
    (FLUX_NOISE, "n.static"),
    (SYSTEM, "g"),
    (SYSTEM, "rate"),
]


def test_every_kind_of_path_is_listed():
    assert {key_of(path) for _, path in PATHS} == {"", *UNITS}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "path"), PATHS, ids=[path for _, path in PATHS])
@few_levels
def test_the_gradient_by_one_path_alone(model, path, double):
    task = jb.Expect({"": "sx(q) + 2*n(r) + sy(q)*sx(r)"}, state={"q": "+", "r": "+i"}, frame="rotating")
    experiment = jb.Experiment(model, task, duration=11.7)
    plan = experiment.plan()
    value = np.asarray(11.7 if path == "duration" else model[path]).real

    def solved(number):
        return experiment.replace({path: number}).solve(plan).values[""][-1].real

    # Differences of the plan's own values on the host, which the other tests hold to QuTiP.
    step = 2e-5 * value * np.linspace(1, 2, value.size).reshape(value.shape)
    wanted = (solved(value + step) - solved(value - step)) / 2
    slope = np.asarray(jax.jit(jax.grad(solved))(value))
    assert np.sum(slope * step) == pytest.approx(float(wanted), rel=1e-3) and abs(wanted) > 1e-12
