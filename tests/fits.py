"""Random measurements with closed forms, each with a start from which SciPy's least squares finds the truth."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

import jaxboson as jb
from jaxboson.errors import silenced
from tests.reference import TAU


class Drawn(NamedTuple):
    experiment: jb.Experiment
    values: np.ndarray
    errors: np.ndarray
    """SciPy's, for the experiment's parameters."""


def ramsey(rng):
    delays = np.linspace(0, 5000, 51)
    truth = [5 + rng.uniform(0.0008, 0.002), rng.uniform(3000, 9000), rng.uniform(0.6, 0.9), 0.03]
    start = [truth[0] + rng.uniform(-4e-4, 4e-4), truth[1] * 2 ** rng.uniform(-1, 1), 1, 0]

    def form(f, t2, gain, offset):
        waited = delays + 0.4 / np.pi  # a square π/2 pulse counts for 2/π of its length
        return offset + gain * (1 + np.exp(-delays / t2) * np.cos(TAU * (f - 5) * waited)) / 2

    half = {"mode": "q", "shape": "square", "duration": 0.1, "amplitude": 2.5, "carrier": 5.0}
    pulses = [jb.Pulse(**half, name="first"), jb.Pulse(**half, name="last", after="first")]
    model = jb.Network([jb.Mode("q", start[0], levels=2, t2=start[1])], pulses=pulses)
    return model, jb.Expect("n(q)"), {"last.delay": delays}, ["q.frequency", "q.t2"], form, truth, start


def rabi(rng):
    lengths = np.linspace(4, 200, 50)
    truth = [rng.uniform(0.02, 0.06), rng.uniform(-2, 2), rng.uniform(-1, 1)]
    start = [truth[0] + rng.uniform(-0.008, 0.008), 1, 0]

    def form(amplitude, gain, offset):
        return offset + gain * np.sin(np.pi * amplitude * lengths) ** 2

    model = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "square", 20, start[0], name="x")])
    return model, jb.Expect("n(q)"), {"x.duration": lengths}, ["x.amplitude"], form, truth, start


def lifetime(rng):
    times = np.linspace(0, 2e5, 41)
    truth = [rng.uniform(2e4, 8e4), rng.uniform(0.5, 1), rng.uniform(0, 0.1)]
    start = [truth[0] * 10 ** rng.uniform(-1.3, 1.3), 1, 0]

    def form(t1, gain, offset):
        return offset + gain * np.exp(-times / t1)

    model = jb.Network([jb.Mode("q", 5.0, levels=2, t1=start[0])])
    return model, jb.Expect("n(q)", state={"q": 1}), {"time": times}, ["q.t1"], form, truth, start


def transmission(rng):
    carriers = np.linspace(6.99, 7.01, 61)
    gain = 30 * np.exp(1j * rng.uniform(0, TAU))
    truth = [7 + rng.uniform(-0.003, 0.003), rng.uniform(60, 200), gain.real, gain.imag, *rng.normal(size=2)]
    start = [truth[0] + rng.uniform(-0.003, 0.003), truth[1] * 2 ** rng.uniform(-1, 1), 1, 0, 0, 0]

    def form(f, t1, *parts):
        field = -1j * np.pi * 1e-4 / (0.5 / t1 + 1j * TAU * (f - carriers))
        return complex(*parts[:2]) * field + complex(*parts[2:])

    tone = jb.Pulse("r", "square", amplitude=1e-4, name="x")
    model = jb.Network([jb.Mode("r", start[0], t1=start[1], levels=5)], pulses=[tone])
    return model, jb.Steady("a(r)"), {"x.carrier": carriers}, ["r.frequency", "r.t1"], form, truth, start


FAMILIES = {family.__name__: family for family in (ramsey, rabi, lifetime, transmission)}


def draw(family, seed):
    """Where SciPy ends in another minimum than the one at the truth, it is drawn again."""
    rng = np.random.default_rng([list(FAMILIES).index(family), seed])
    while True:
        with warnings.catch_warnings(action="ignore"):
            model, task, settings, paths, form, truth, start = FAMILIES[family](rng)
            clean = form(*truth)
            measured = clean.view(float) + 0.02 * rng.normal(size=clean.view(float).shape)
            (values, covariance), (best, _) = (_by_scipy(form, measured, first) for first in (start, truth))
            errors = covariance.diagonal() ** 0.5
        if np.all(abs(values - best) < 0.01 * errors) and np.all(errors < abs(values).clip(1)):
            data = settings | {task.observables[0][0]: measured.view(clean.dtype)}
            with silenced():  # the pulses are as short as the closed form takes them to be
                experiment = jb.Experiment(model, task, fit=jb.Fit(data, paths, scale=True))
            return Drawn(experiment, values[: len(paths)], errors[: len(paths)])


def _by_scipy(form, measured, start):
    try:
        return curve_fit(lambda _, *numbers: form(*numbers).view(float), np.zeros(1), measured, start)
    except RuntimeError:
        return np.full(len(start), np.nan), np.eye(len(start))


def distance(drawn):
    """Of our values and our standard errors from SciPy's, in its standard errors. Also our warnings."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unit slip")
        result = drawn.experiment.run()
    ours = [list(result.parameters.values()), list(result.uncertainties.values())]
    return float((abs(np.subtract(ours, drawn[1:])) / drawn.errors).max()), result.warnings
