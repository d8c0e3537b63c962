"""Fits of simulated shots, against closed forms and SciPy's own fit of those."""

import dataclasses
import json

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from typer.testing import CliRunner

import jaxboson as jb
from jaxboson.cli import app
from jaxboson.fitting.fit import rows_for
from jaxboson.tasks.question import Problem

slow = pytest.mark.slow
TIMES, SIGMA = np.linspace(0, 2000, 41), 0.02
QUBIT = jb.Network([jb.Mode("q", 0.0021, levels=2, t1=3e3, t2=1.2e3)])
FRINGE, DECAY = jb.Expect("sx(q)", state={"q": "+"}), jb.Expect("n(q)", state={"q": 1})
BOTH = ["q.frequency", "q.t2"]


def fringe(t, frequency=0.002, t2=1500.0, gain=1.0, offset=0.0):
    return gain * np.exp(-t / t2) * np.cos(2 * np.pi * frequency * t) + offset


def shots(seed=0, **truth):
    noise = SIGMA * np.random.default_rng(seed).normal(size=len(TIMES))
    return {"time": TIMES, "sx(q)": fringe(TIMES, **truth) + noise, "sigma": SIGMA}


def fitted(data, parameters=BOTH, model=QUBIT, task=FRINGE, checkpoint=None, **options):
    return jb.Experiment(model, task, fit=jb.Fit(data, parameters, **options)).run(checkpoint)


@pytest.mark.parametrize("sigma", [True, False])
def test_a_fit_equals_that_of_the_closed_form(sigma, tmp_path):
    data = {title: values for title, values in shots(gain=0.8, offset=0.1).items() if sigma or title != "sigma"}
    errors = {"sigma": np.full(len(TIMES), SIGMA), "absolute_sigma": True} if sigma else {}
    wanted, covariance = curve_fit(fringe, TIMES, data["sx(q)"], [0.002, 1500, 1, 0], **errors)
    result, spread = fitted(data, scale=True), covariance.diagonal() ** 0.5
    found = [*result.parameters.values(), result.gains["sx(q)"], result.offsets["sx(q)"]]
    assert abs((found - wanted) / spread).max() < 0.03 and not result.warnings
    np.testing.assert_allclose(list(result.uncertainties.values()), spread[:2], rtol=0.01)
    assert result.correlations[0, 1] == pytest.approx(covariance[0, 1] / spread[0] / spread[1], abs=0.01)
    chi2 = ((fringe(TIMES, *wanted) - data["sx(q)"]) ** 2).sum() / SIGMA**2 / (len(TIMES) - 4)
    assert result.chi2 == (pytest.approx(chi2, rel=2e-3) if sigma else None)
    assert result.model["q.t2"] == result.parameters["q.t2"]
    result.save(tmp_path / "fit.npz")
    again = jb.load_result(tmp_path / "fit.npz")
    assert str(again) == str(result) and again.uncertainties == result.uncertainties
    np.testing.assert_allclose(again.to_xarray()["sx(q), fitted"], fringe(TIMES, *wanted), atol=1e-3)


def test_a_wrong_sigma_and_a_rough_solver_are_warned_of():
    with pytest.warns(UserWarning) as caught:
        fitted(shots() | {"sigma": 1e-12}, scale=True)
    assert "far above 1" in str([w.message for w in caught]) and "not well below" in str([w.message for w in caught])


@slow
def test_the_standard_errors_cover_the_truth_as_often_as_they_should():
    results = [fitted(shots(seed)) for seed in range(200)]
    for path, truth in zip(BOTH, (0.002, 1500), strict=True):
        assert 0.60 <= np.mean([abs(r.parameters[path] - truth) < r.uncertainties[path] for r in results]) <= 0.76


@slow
def test_bounds_find_the_deepest_minimum_and_name_an_alias():
    far = QUBIT.replace({"q.frequency": 0.007})
    result = fitted(shots(), model=far, bounds={"q.frequency": (0.0005, 0.009)})
    assert result.parameters["q.frequency"] == pytest.approx(0.002, abs=1e-5) and not result.warnings
    with pytest.warns(UserWarning, match="another minimum"):  # samples 50 ns apart cannot tell 2 MHz from 18 MHz
        fitted(shots(), model=far, bounds={"q.frequency": (0.0005, 0.0195)})


@slow
def test_a_parameter_that_is_loose_or_at_its_bound_is_warned_of():
    with pytest.warns(UserWarning, match="cannot fix q.t1"):
        fitted(shots(), [*BOTH, "q.t1"])
    with pytest.warns(UserWarning, match="q.t2 ended at its bound"):
        fitted(shots(), bounds={"q.t2": (1000, 1400)})


@slow
def test_experiments_share_parameters_and_a_checkpoint_goes_on(tmp_path):
    decay = xarray.Dataset(
        {"n(q)": ("time", np.exp(-TIMES / 2500) + SIGMA * np.random.default_rng(1).normal(size=len(TIMES)))},
        {"time": ("time", TIMES / 1000, {"units": "us"})},
    ).assign(sigma=("time", np.full(len(TIMES), SIGMA)))
    other = jb.Experiment(QUBIT, DECAY, fit=jb.Fit(decay, "q.t1"))
    (t1,), _ = curve_fit(lambda t, t1: np.exp(-t / t1), TIMES, decay["n(q)"].values, [2500])
    first, second = (fitted(shots(), [*BOTH, "q.t1"], together=[other], checkpoint=tmp_path / "saved") for _ in "12")
    assert first.parameters["q.t1"] == pytest.approx(t1, abs=first.uncertainties["q.t1"] / 20)
    assert second.parameters == pytest.approx(first.parameters, rel=1e-3) and len(second.history) < len(first.history)
    first.plot(tmp_path / "fit.png")


@slow
def test_a_chevron_of_a_pulse_is_fitted_and_drawn(tmp_path):
    carriers, lengths = np.linspace(4.99, 5.01, 9)[:, None], np.linspace(10, 200, 12)
    rabi = np.hypot(0.01, carriers - 5.001)
    data = {"x.carrier": carriers, "x.duration": lengths, "n(q)": (0.01 / rabi * np.sin(np.pi * rabi * lengths)) ** 2}
    data["n(q)"] = data["n(q)"] + 0.01 * np.random.default_rng(0).normal(size=data["n(q)"].shape)
    network = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "square", 50, 0.0105, name="x")])
    result = fitted(data, ["q.frequency", "x.amplitude"], network, jb.Expect("n(q)"))
    for path, truth in {"q.frequency": 5.001, "x.amplitude": 0.01}.items():
        assert abs(result.parameters[path] - truth) < 3 * result.uncertainties[path] < 1e-4
    result.plot(tmp_path / "chevron.png")


@slow
def test_the_command_fits_a_file_and_writes_the_fitted_model(tmp_path):
    rows = "".join(f"{t / 1000},{value}\n" for t, value in zip(TIMES, shots()["sx(q)"], strict=True))
    (tmp_path / "data.csv").write_text(f"time (us),sx(q)\n{rows}")
    experiment = jb.Experiment(QUBIT, FRINGE, fit=jb.Fit(tmp_path / "data.csv", BOTH, bounds={"q.t2": (500, 4000)}))
    (tmp_path / "fit.toml").write_text(experiment.to_toml())
    command = ["run", str(tmp_path / "fit.toml"), "--json", "--tuned"]
    found = json.loads(CliRunner().invoke(app, [*command, str(tmp_path / "fitted.toml")]).stdout)
    assert found["parameters"]["q.t2"] == pytest.approx(1500, abs=3 * found["uncertainties"]["q.t2"])
    assert jb.load(tmp_path / "fitted.toml").model["q.t2"] == pytest.approx(found["parameters"]["q.t2"])
    assert CliRunner().invoke(app, [*command, str(tmp_path / "data.csv")]).exit_code
    assert (tmp_path / "data.csv").read_text().endswith(rows)


def read(text, folder, task=FRINGE):
    (folder / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return rows_for(jb.Fit(folder / "data.csv", BOTH), Problem(QUBIT, task, None))


@settings(max_examples=60)
@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
    st.sampled_from(
        [("time (us)", 1e3), ("Time [µs]", 1e3), ("TIME / ns", 1), ("time（ns）", 1), ('"time (ms)"', 1e6)]
    ),
    st.sampled_from(["", "Ramsey, run 4\n", "# time of day: noon\n\n"]),
    st.sampled_from(["\n", "\r\n", "\n\n", "\n# a remark\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.lists(st.tuples(st.just(0.0) | st.floats(0.01, 1e4), st.floats(-1, 1)), min_size=1, max_size=5),
)
def test_a_file_as_people_save_it_reads_as_a_clean_one(tmp_path_factory, marks, time, title, end, encoding, rows):
    cells = [[time[0], "SX(q)", "Sigma"], *([f"{t / time[1]:.12e}", f"{v:.12f}", "0.02"] for t, v in rows), [""] * 3]
    text = title + end.join(marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in cells)
    found = read(text.encode(encoding), tmp_path_factory.mktemp("data"))
    wanted = [*np.transpose(rows), np.full(len(rows), 0.02)]
    np.testing.assert_allclose([found.settings["time"], *found.measured["sx(q)"]], wanted, rtol=1e-9, atol=1e-9)


def test_an_empty_cell_is_a_measurement_that_was_not_made(tmp_path):
    task = dataclasses.replace(FRINGE, observables=["sx(q)", "proj(q, 1)"])
    found = read("time,sx(q),proj(q, 1)\nus,,\n1,0.5,\n2,,0.25\n3,,\n", tmp_path, task)
    np.testing.assert_equal(found.settings["time"], [1e3, 2e3])
    np.testing.assert_equal([m.values for m in found.measured.values()], [[0.5, np.nan], [np.nan, 0.25]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time (ns),sx(q),voltage\n1,0.5,3\n", "voltage"),
        ("time,sx(q)\n1,0.5\n", "has no unit"),
        ("time (MHz),sx(q)\n1,0.5\n", "time .MHz."),
        ("time (ns),sx(q)\n1,0.5\n2,high\n", "line 3, column .*sx"),
        ("time (ns),sx(q)\n1,0.5\n#DIV/0!,0.4\n", "line 3, column .*time"),
        ("time (ns),sx(q)\n1,0,5\n", "line 2 has 3 cells"),
        ("time (ns);sx(q)\n1,000;1\n", "line 2.*may be a decimal point"),
        ("time (ns),sx(q)\n,0.5\n", "line 2.*is empty"),
        ("time (ns),sx(q),sigma\n1,0.5,0\n", "above 0"),
        ("time (ns),sx(q) [mV]\n1,0.5\n", "scale = true"),
        ("time (ns),sx(q),q.t2 (us)\n1,0.5,1\n", "both a column and a parameter"),
        ("time (ns),sx(q)\n", "no measurements"),
        pytest.param("time (ns),sx(q)\n" + "1,1\n" * 100_001, "limit of 100,000", id="too long"),
    ],
)
def test_a_file_that_cannot_be_read_one_way_is_refused_with_its_place(text, message, tmp_path):
    with pytest.raises(jb.InputError, match=message):
        read(text, tmp_path)


def test_a_delay_that_is_swept_from_zero_is_a_wait_between_pulses_on_two_modes():
    pulses = [
        jb.Pulse("a", "cosine", 20, 0.02, name="first"),
        jb.Pulse("b", "cosine", 20, 0.02, name="middle", after="first"),
        jb.Pulse("a", "cosine", 20, 0.02, name="last", after="middle"),
    ]
    modes = [jb.Mode("a", 5.0, levels=2, t2=1e4), jb.Mode("b", 5.3, levels=2)]
    network = jb.Network(modes, [jb.Coupling(("a", "b"), 0.004)], pulses)
    experiment = jb.Experiment(network, jb.Expect("n(a)"), sweep={"last.delay": [0, 1e4, 2e4]})
    assert experiment.plan().steps < 1000


@pytest.mark.slow
def test_complex_data_of_a_steady_resonator_gives_its_frequency_and_lifetime():
    carriers = np.linspace(6.99, 7.01, 41)
    field = -1j * np.pi * 0.001 / (1 / 160 + 2j * np.pi * (7.0012 - carriers))
    noise = 1e-3 * np.random.default_rng(0).normal(size=(41, 2)) @ [1, 1j]
    guess = jb.Network([jb.Mode("r", 7.0, t1=60)], pulses=[jb.Pulse("r", "square", amplitude=0.001, name="tone")])
    fit = jb.Fit({"tone.carrier": carriers, "a(r)": field + noise}, ["r.frequency", "r.t1"])
    result = jb.Experiment(guess, jb.Steady("a(r)"), fit=fit, tolerance=1e-5).run()
    for path, truth, largest in (("r.frequency", 7.0012, 3e-6), ("r.t1", 80, 0.2)):
        assert abs(result.parameters[path] - truth) < 3 * result.uncertainties[path] < 3 * largest
