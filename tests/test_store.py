"""Compiled programs are kept between processes, and no trouble with their folder stops a run."""

import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxboson import programs, store, work

QUARTER_TURN = """
import json, jax, jaxboson as jb
before = dict(jax.config.values)
model = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", "cosine", 20, 0.025)])
result = jb.Experiment(model, jb.Expect("n(q)")).run()
assert dict(jax.config.values) == before
print(json.dumps([result.values["n(q)"][0].real, result.stats["compilations"]]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBOSON_CACHE", str(tmp_path))
    return tmp_path / "programs"


def compilations(exponent=2, size=3):
    """Of a program that this process has not met, whose answer is checked."""

    def power(exponent, x):
        return x**exponent

    x = np.arange(size, dtype=np.float32)
    with work.counted() as done:
        np.testing.assert_array_equal(programs.Program(power, exponent)(x), x**exponent)
    return min(done.compilations, 1)


def test_a_second_process_compiles_nothing_and_jax_keeps_its_settings(tmp_path):
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path), "JAXBOSON_CACHE": ""}
    command = [sys.executable, "-c", QUARTER_TURN]
    runs = [subprocess.run(command, env=settings, capture_output=True, check=True) for _ in range(2)]
    (first, compiled), (second, compiled_again) = (json.loads(run.stdout) for run in runs)
    assert first == second == pytest.approx(0.5, abs=1e-4)
    assert compiled > 0 == compiled_again
    assert not any(run.stderr for run in runs)
    assert list(tmp_path.rglob("*.program"))


def test_a_stored_program_may_be_the_first_in_its_process_to_factorise_a_matrix(tmp_path):
    script = "import jax, numpy, jaxboson.programs as p; print(p.Program(jax.numpy.linalg.inv)(4 * numpy.eye(3))[0, 0])"
    settings = os.environ | {"JAXBOSON_CACHE": str(tmp_path)}
    for _ in range(2):
        printed = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True, check=True)
        assert float(printed.stdout) == 0.25


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_spoils_no_later_process(tmp_path):
    own_cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for name in ("first", "second", "second"):
        settings = os.environ | own_cache | {"JAXBOSON_CACHE": str(tmp_path / name)}
        printed = subprocess.run([sys.executable, "-c", QUARTER_TURN], env=settings, capture_output=True, check=True)
        assert json.loads(printed.stdout)[0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's mappings from /proc")
def test_a_long_lived_process_does_not_run_out_of_mappings(folder):
    def mappings_after(sizes):
        for size in sizes:
            compilations(size=size)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    full = mappings_after(range(1, programs.MOST_LOADED + 1))
    assert mappings_after(range(1000, 1100)) < full + 100


def test_a_program_is_known_by_its_settings_and_shapes(folder):
    assert [compilations(), compilations(), compilations(exponent=3), compilations(size=4)] == [1, 0, 1, 1]


def test_another_version_or_processor_compiles_its_own(folder, monkeypatch):
    compilations()
    monkeypatch.setattr(store, "_build", lambda: "another machine")
    assert compilations() == 1


def test_a_closure_is_known_by_every_number_that_it_holds(folder):
    def total(changed):
        weights = np.arange(100_000, dtype=np.float32) % 3
        weights[54_321] = changed
        with work.counted() as done:
            found = programs.Closure(lambda x: (jnp.asarray(weights) * x).sum())(np.float32(1))
        assert found == weights.sum()
        return done.compilations

    total(5.0)
    assert [total(5.0), total(6.0)] == [0, 1]


def test_closures_that_use_different_arguments_are_told_apart(folder):
    def picker(which):
        return programs.Closure(lambda *pair: 2 * pair[which])

    assert [float(picker(which)(np.float32(1), np.float32(5))) for which in (0, 1, 0)] == [2, 10, 2]


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:99] + b"?" + old[100:]])
def test_a_damaged_program_is_compiled_and_stored_again(folder, damage):
    compilations()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("number", [28, 30], ids=["full", "read-only"])
def test_a_store_that_cannot_be_written_costs_only_time(folder, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("pathlib.Path.write_bytes", refuse)
    assert [compilations(), compilations()] == [1, 1]
    assert not list(folder.iterdir())


def test_a_file_in_the_folders_place_costs_only_time(folder):
    folder.write_text("")
    assert [compilations(), compilations()] == [1, 1]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes")
def test_the_store_is_private_and_one_that_others_can_write_is_not_read(folder):
    compilations()
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    folder.chmod(0o777)
    assert compilations() == 1


def test_the_store_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXBOSON_CACHE", "off")
    compilations()
    assert not list(tmp_path.iterdir())


def test_a_full_store_gives_up_what_was_used_least_recently(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 2500)
    for age, key in enumerate(("newer", "older")):
        store.write(key, bytes(1000))
        os.utime(store._path(key), (1000 - age, 1000 - age))
    store.read("older")
    store.write("third", bytes(1000))
    assert [store.read(key) is not None for key in ("newer", "older", "third")] == [False, True, True]
