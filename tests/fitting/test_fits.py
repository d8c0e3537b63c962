"""Fits of simulated shots, against closed forms and SciPy's own fit of those."""

import dataclasses
import json

import numpy as np
import pandas
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from typer.testing import CliRunner

import jaxboson as jb
from jaxboson.cli import app
from jaxboson.fitting.fit import rows_for
from jaxboson.fitting.residuals import Job, Residuals
from jaxboson.planning.settings import Settings
from jaxboson.tasks.question import Problem
from tests import fits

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


def test_a_header_that_comes_again_and_remarks_with_units_change_nothing(tmp_path):
    found = read("# time (ns),sx(q)\n1,0.5\n# at 20 mK, 5.1GHz\n# time (ns),sx(q)\n2,0.25\n# done in ms\n", tmp_path)
    np.testing.assert_equal(found.settings["time"], [1, 2])


def test_what_an_array_hides_was_not_measured_and_its_unit_is_used():
    values = [0.5 + 0.1j, 9.0, 0.25]
    masked = {"time": xarray.DataArray([1, 2, 3], attrs={"units": "us"}), "sx(q)": np.ma.array(values, mask=[0, 1, 0])}
    frame = pandas.DataFrame({"time (us)": [1, 2, 3], "sx(q)": pandas.array([0.5, None, 0.25], "Float64")})
    for data in (masked, frame.set_index("time (us)")):
        found = rows_for(jb.Fit(data, BOTH), Problem(QUBIT, FRINGE, None))
        np.testing.assert_equal([found.settings["time"], found.measured["sx(q)"].values], [[1e3, 3e3], [0.5, 0.25]])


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
        ("time (ns),sx(q)\n1,0.5\n# time (us),sx(q)\n2,0.4\n", "line 3.*other columns or units"),
        ("time (ns),sx(q)\n1,0.5\n% sx(q),time (ns)\n0.4,2\n", "line 3.*other columns or units"),
        ("time (ns),sx(q)\n1,0.5\n# from here on in µs\n2,0.4\n", "line 3.*other columns or units"),
        ("# time (us),sx(q)\n1,0.5\ntime (ns),sx(q)\n2,0.4\n", "line 1.*other columns or units"),
        ("time (ns),sx(q)\n1,0.5\ntime (us),sx(q)\n2,0.4\n", "line 3, column"),
        pytest.param("time (ns),sx(q)\n" + "1,1\n" * 100_001, "limit of 100,000", id="too long"),
    ],
)
def test_a_file_that_cannot_be_read_one_way_is_refused_with_its_place(text, message, tmp_path):
    with pytest.raises(jb.InputError, match=message):
        read(text, tmp_path)


def test_a_delay_that_is_swept_from_zero_is_a_wait_between_pulses_on_two_modes(double):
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


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("lifetime", 0),
        pytest.param("ramsey", 0, marks=slow),
        *(pytest.param(f, k, marks=slow) for f in fits.FAMILIES for k in (1, 2)),
    ],
)
def test_from_a_random_start_a_fit_finds_what_scipy_does(family, seed):
    distance, warnings = fits.distance(fits.draw(family, seed))
    assert distance < 0.25 and not warnings


@slow
def test_a_start_in_the_wrong_valley_is_left_or_with_no_scan_is_warned_of():
    data = {title: values for title, values in shots().items() if title != "sigma"}
    far = QUBIT.replace({"q.frequency": 0.0045})
    result = fitted(data, model=far)
    assert result.parameters["q.frequency"] == pytest.approx(0.002, abs=1e-5) and not result.warnings
    with pytest.warns(jb.ToleranceWarning, match="explains less than half"):
        fitted(data, "q.frequency", model=far, starts=1)


def test_residuals_with_a_pattern_are_warned_of_with_no_sigma():
    data = shots(gain=0.8, offset=0.1)
    with pytest.warns(jb.ToleranceWarning, match="not noise"):
        fitted({"time": TIMES, "sx(q)": data["sx(q)"] + 4e-5 * TIMES}, scale=True)


@slow
def test_a_fit_plans_again_for_stronger_noise():
    quiet = jb.Network([jb.Mode("q", 5.0, levels=2)], noise=[jb.Noise("q", static=1e-4, name="drift")])
    data = {"time": TIMES, "sx(q)": np.exp(-((2 * np.pi * 3e-4 * TIMES) ** 2) / 2)}
    result = fitted(data, "drift.static", quiet, dataclasses.replace(FRINGE, frame="rotating"))
    error = abs(result.parameters["drift.static"] - 3e-4)
    assert error <= 2 * result.uncertainties["drift.static"] + 1e-10 < 1e-6 and not result.warnings


@slow
def test_a_fit_plans_again_for_more_levels():
    times = np.linspace(10, 100, 10)
    cavity = jb.Network([jb.Mode("r", 7.0)], pulses=[jb.Pulse("r", "square", 100, 0.001, name="x")])
    result = fitted({"time": times, "n(r)": (np.pi * 0.007 * times) ** 2}, "x.amplitude", cavity, jb.Expect("n(r)"))
    assert result.parameters["x.amplitude"] == pytest.approx(0.007, rel=1e-4)


@slow
def test_a_fit_plans_again_for_a_wider_swing_of_flux():
    mode = jb.Mode("q", ej=19.0, ec=0.22, flux=0.1, levels=2)
    model = jb.Network([mode], pulses=[jb.Pulse("q", "cosine", 4, 0.02, kind="flux", name="z")])
    task = jb.Expect("sy(q)", state={"q": "+"}, frame="rotating")
    truth = jb.Experiment(model.replace({"z.amplitude": 0.035}), task, sweep={"z.duration": [1, 2, 3, 4]}).run()
    data = {"z.duration": [1, 2, 3, 4], "sy(q)": truth.values["sy(q)"][:, 0].real}
    assert fitted(data, "z.amplitude", model, task).parameters["z.amplitude"] == pytest.approx(0.035, rel=1e-3)


@slow
def test_complex_data_has_a_complex_gain_and_a_cable_delay(tmp_path):
    carriers = np.linspace(6.995, 7.005, 41)
    field = -1j * np.pi * 1e-4 / (0.5 / 100 + 2j * np.pi * (7.0005 - carriers))
    measured = (3 * np.exp(2j) * field + 0.1 - 0.05j) * np.exp(2j * np.pi * (carriers - 7) * 240)
    guess = jb.Network([jb.Mode("r", 7.0, t1=90, levels=5)], pulses=[jb.Pulse("r", "square", amplitude=1e-4, name="x")])
    data = {"x.carrier": carriers, "a(r)": measured}
    result = fitted(data, ["r.frequency", "r.t1"], guess, jb.Steady("a(r)"), scale=True, cable_delay=True)
    assert result.parameters == pytest.approx({"r.frequency": 7.0005, "r.t1": 100}, rel=1e-6)
    found = [result.gains["a(r)"], result.offsets["a(r)"], result.offsets["Im a(r)"], result.cable_delays["a(r)"]]
    assert found == pytest.approx([3 * np.exp(2j), 0.1, -0.05, 240], rel=1e-5)
    result.save(tmp_path / "fit.npz")
    assert jb.load_result(tmp_path / "fit.npz").to_dict() == result.to_dict()


def test_a_fit_keeps_each_energy_of_a_circuit_above_zero():
    model = jb.Network([jb.Mode("q", ej=4.0, ec=1.0, el=1.0, flux=0.45, levels=2, t1=3e3)])
    fit = jb.Fit({"time": TIMES, "n(q)": np.exp(-TIMES / 3e3)}, ["q.ej", "q.ec", "q.el"])
    residuals = Residuals([Job(fit, Problem(model, DECAY, None), Settings())])
    assert (residuals.limits[:, 0] > 0).all()
