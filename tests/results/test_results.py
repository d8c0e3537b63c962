"""Saved results, figures and the command."""

import copy
import dataclasses
import json
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxboson as jb
from jaxboson import files, progress
from jaxboson.cli import app
from tests.folders import CASES, DATA

STORED = sorted(DATA.glob("format-*.npz"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_a_result_of_each_format_opens_whole_prints_and_plots(path, tmp_path):
    result = jb.load_result(path)
    assert result.to_dict() == json.loads(path.with_suffix(".json").read_text())
    assert result.version and result.experiment and "estimated errors" in repr(result)
    assert all(
        axes.get_xlabel() or axes.get_ylabel() or axes.get_title() for axes in result.plot(tmp_path / "figure.png").axes
    )
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert result.to_xarray().attrs["residual"] == result.residual
    result.save(tmp_path / "again")
    assert jb.load_result(tmp_path / "again").to_dict() == result.to_dict()


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_is_still_read(version, tmp_path):
    (tmp_path / "checkpoint").write_bytes((DATA / f"format-{version}-sweep.checkpoint").read_bytes())
    stored = jb.load_result(DATA / "format-1-sweep.npz")
    (tmp_path / "sweep.toml").write_text(stored.experiment)
    resumed = jb.load(tmp_path / "sweep.toml").run(tmp_path / "checkpoint").to_dict()
    assert resumed.pop("stats")["runs"] == 0
    assert resumed == stored.to_dict()


def test_a_stored_checkpoint_of_clusters_is_read_and_nothing_is_solved_again(tmp_path, monkeypatch):
    monkeypatch.delattr("jaxboson.planning.trial.Trial.run")
    (tmp_path / "checkpoint").write_bytes((DATA / "format-1-layer.checkpoint").read_bytes())
    stored = jb.load_result(DATA / "format-2-layer.npz")
    (tmp_path / "layer.toml").write_text(stored.experiment)
    resumed = jb.load(tmp_path / "layer.toml").run(tmp_path / "checkpoint")
    assert resumed.process_fidelity == pytest.approx(stored.process_fidelity, abs=1e-12)


@pytest.mark.slow
def test_a_stored_checkpoint_of_a_fit_goes_on_from_its_minimum(tmp_path):
    (tmp_path / "checkpoint").write_bytes((DATA / "format-2-fit.checkpoint").read_bytes())
    stored, resumed = (
        jb.load_result(DATA / "format-3-fit.npz"),
        jb.load(DATA / "ramsey.toml").run(tmp_path / "checkpoint"),
    )
    assert len(resumed.history) < len(stored.history)
    for path, error in stored.uncertainties.items():
        assert resumed.parameters[path] == pytest.approx(stored.parameters[path], abs=error / 10)


def test_damaged_foreign_and_newer_files_get_a_message(tmp_path):
    whole, path = STORED[0].read_bytes(), tmp_path / "result.npz"
    for content in (b"", whole[:100], whole[:-30], b"hello"):
        path.write_bytes(content)
        with pytest.raises(jb.InputError, match="cut off or damaged"):
            jb.load_result(path)
    np.savez(path, jaxboson=np.array([{}], object))
    with pytest.raises(jb.InputError, match="not a jaxboson result"):
        jb.load_result(path)
    files.write_archive(path, "result", 99, {})
    with pytest.raises(jb.InputError, match=r"format 99.*upgrade"):
        jb.load_result(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def failing(file):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (tmp_path / "result").write_bytes(b"old")
    with pytest.raises(jb.InputError, match="No space left"):
        files.write(tmp_path / "result", failing)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--out", "missing/result.npz"], "cannot write"),
        (["--out", "."], "folder"),
        (["--plot", "figure.txt"], "figure format"),
        (["--out", "file.toml"], "different files"),
        (["--tuned", "tuned.toml"], "[optimize]"),
    ],
)
def test_a_bad_output_is_reported_before_the_run(flags, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(jb.Experiment, "run")
    Path("file.toml").write_bytes((CASES / "1-cascade.toml").read_bytes())
    done = CliRunner().invoke(app, ["run", "file.toml", *flags])
    assert done.exit_code == 2 and cause in done.stderr


def test_examples_and_devices_are_printed():
    names = [line.split()[0] for line in CliRunner().invoke(app, ["example"]).stdout.splitlines()]
    assert {"operator", "expect", "correlate", "gate", "optimize", "sweep", "manila"} <= set(names)
    assert "[gate]" in CliRunner().invoke(app, ["example", "gate"]).stdout
    assert "Did you mean 'gate'" in CliRunner().invoke(app, ["example", "gaet"]).stderr
    assert "precision: " in CliRunner().invoke(app, ["devices"]).stdout


def test_importing_loads_no_interface_library_and_changes_no_setting():
    code = (
        "import sys, jaxboson.cli; assert 'jax' not in sys.modules; del sys.modules['typer'];"
        "import jaxboson, jax; jaxboson.Experiment;"
        "assert not {'typer', 'matplotlib', 'qutip', 'xarray', 'tqdm'} & set(sys.modules);"
        "assert not jax.config.jax_enable_x64"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_long_run_reports_its_steps_and_stops_between_calls(monkeypatch):
    model = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", "cosine", 1e6, 0.02)])
    seen = []

    def report(steps):
        seen.append(steps)
        if len(seen) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "report", report)
    with pytest.raises(KeyboardInterrupt):
        jb.Experiment(model, jb.Expect("n(q)")).run()
    assert 0 < min(seen) <= max(seen) < 1e5


@pytest.mark.parametrize(("points", "told"), [(20, None), (4000, "sweep fewer points; or loosen tolerance")])
def test_a_job_of_more_than_ten_minutes_says_so_once_within_seconds(points, told, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    with progress.job("sweep", points, "points", "sweep fewer points") as sweep:
        sweep.repeats = points / 10
        with progress.job("none", 50, "steps", "loosen tolerance"):
            for _ in range(50):
                now[0] += 0.1
                progress.report(1)
    said = capsys.readouterr().err
    assert said == "" if told is None else said.count("may take 33 minutes") == 1 and told in said


def test_the_summary_hides_round_off_but_keeps_an_imaginary_part():
    qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=2e3)], pulses=[jb.Pulse("q", "cosine", 30, 0.05)])
    for observable, imaginary in (("n(q)", False), ("a(q)", True)):
        result = jb.Experiment(qubit, jb.Expect(observable, times=12), precision="single", tolerance=1e-3).run()
        assert ("j" in repr(result).partition("estimated errors")[0]) == imaginary


@pytest.mark.slow
def test_files_are_written_although_the_reader_of_the_table_has_left(tmp_path):
    command = [sys.executable, "-m", "jaxboson", "run", CASES / "1-cascade.toml", "--out", tmp_path / "out.npz"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0 and jb.load_result(tmp_path / "out.npz").values


def test_a_result_has_only_its_tasks_fields_and_those_of_others_read_as_none():
    result = jb.load_result(DATA / "format-1-gate.npz")
    assert isinstance(result, jb.Result) and "fidelity" in vars(result) and "snr" not in vars(result)
    assert result.snr is None and result.values is None and result.chi2 is None
    with pytest.raises(AttributeError, match="fidelty"):
        _ = result.fidelty
    with pytest.raises(jb.InputError, match="Correlate"):
        result.spectrum([5.0])


def test_a_result_can_be_built_copied_and_mapped_as_released_programs_do():
    values, times = {"n(q)": np.array([1.0, 0.5])}, np.array([0.0, 10.0])
    result = jb.Result("expect", "none", values, times, snr=None)
    copies = copy.deepcopy(result), dataclasses.replace(result, error=None), jax.tree.map(np.array, result)
    assert all(other.to_dict() == result.to_dict() and repr(other) == repr(result) for other in copies)
    assert result.to_dict()["values"] == {"n(q)": [[1.0, 0.0], [0.5, 0.0]]} and "t (ns)" in repr(result)
    with pytest.raises(TypeError, match="fidelty"):
        jb.Result("gate", "none", fidelty=0.5)
