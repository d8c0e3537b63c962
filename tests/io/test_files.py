"""Experiment files as people save and type them, and as they get them wrong."""

import codecs
import json
import math
import types

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxboson as jb
from jaxboson.cli import app
from jaxboson.model.inputs.units import quantity
from tests.folders import CASES

CLEAN = """\
duration = "30 ns"
[[mode]]
name = "q0"
frequency = "5 GHz"
anharmonicity = "-300 MHz"
levels = 3
t1 = "50 µs"
[[pulse]]
name = "x"
mode = "q0"
shape = "cosine"
duration = "20 ns"
amplitude = "25 MHz"
phase = "90 deg"
[expect]
state = { q0 = "-" }
observables = ["1 - n(q0)"]
"""
GATE = CLEAN[: CLEAN.index("[expect]")] + '[gate]\nqubits = ["q0"]\n'


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "file.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return jb.load(tmp_path / "file.toml")

    return load


@pytest.mark.parametrize(
    "variant",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r")),
        *(CLEAN.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("5 GHz", typed) for typed in ("5GHz", "5 ghz", "5e9 Hz", " 5000\u00a0MHz ", "+5. GHZ")),
        *(CLEAN.replace("µs", typed) for typed in ("us", "μs", "US", "usec")),
        CLEAN.replace('"-', '"−'),
        CLEAN.replace("t1", "T1").replace("[[mode]]", "[Mode]").replace("cosine", "Cosine"),
        CLEAN.replace('"5 GHz"', "“5 GHz”"),
        CLEAN.replace("90 deg", "90°"),
        CLEAN.replace('"90 deg"', repr(math.pi / 2)),
        CLEAN.replace("phase", "start = 0\nphase").replace("levels = 3", 'levels = 3\ntemperature = "0 mK"'),
    ],
    ids=range(23),
)
def test_a_file_as_typed_equals_the_clean_one(load, variant):
    assert load(variant).to_toml() == load(CLEAN).to_toml()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("5 GHz", "4,962 GHz"), "mode[1].frequency: the comma"),
        (CLEAN.replace("25 MHz", "25 mHz"), "pulse[1].amplitude: the unit mHz is ambiguous"),
        (CLEAN.replace('"5 GHz"', "5.0"), "frequency: the bare number 5.0 has no unit"),
        (CLEAN.replace('"5 GHz"', "5 GHz"), "quote quantities"),
        (CLEAN.replace("frequency", "freqency"), "Did you mean 'frequency'"),
        (CLEAN.replace("50 µs", "50 GHz"), "t1: the unit GHz is a frequency, but a time is due"),
        (CLEAN.replace("5 GHz", "nan GHz"), "NaN"),
        ("tolerance = nan\n" + CLEAN, "tolerance is NaN"),
        (CLEAN + "tolerance = 1e-3", "tolerance is a top-level key"),
        (CLEAN.replace("50 µs", "-50 us"), "q0.t1 must be positive"),
        (CLEAN.replace("levels = 3", 't2 = "101 us"'), "t2 is above 2·t1"),
        (CLEAN.replace("levels = 3", "levels = 19"), "ladder turns over"),
        (CLEAN.replace("levels = 3", 'T1 = "3 us"'), "t1 is repeated"),
        (CLEAN.replace('mode = "q0"', 'mode = "q1"'), "unknown mode 'q1'"),
        (CLEAN.replace("n(q0)", "n(q7)"), "unknown mode 'q7'"),
        (CLEAN + '[[mode]]\nname = "q0"\nfrequency = "4 GHz"', "'q0' is repeated"),
        (CLEAN.replace('"-" }', "3 }"), "state.q0 is level 3"),
        ("max_excitations = 1\n" + CLEAN.replace('"-" }', "2 }"), "max_excitations cut off"),
        (CLEAN.replace('"-" }', "{ coherent = 1.5 } }"), "cut off"),
        (CLEAN + 'times = ["31 ns"]', "past the duration"),
        (CLEAN.replace("cosine", "flattop"), "needs rise"),
        (CLEAN.replace("phase", 'kind = "detuning"\ncounter_rotating = true\nphase'), "a detuning pulse is real"),
        (CLEAN + '[sweep]\n"x.amplitdue" = ["1 MHz"]', "Did you mean 'amplitude'"),
        (CLEAN + '[sweep]\n"x.amplitude" = { from = 0, to = "1 MHz", count = 100000000000 }', "count"),
        (GATE + "target = [[1, 1], [0, 1]]", "not unitary"),
        (GATE + 'target = "CZ"', "1 qubits need (2, 2)"),
        (
            GATE + 'target = "X"\n[optimize]\nparameters = ["y.samples"]',
            "unknown mode, coupling or pulse 'y'",
        ),
        (CLEAN + '[gate]\nqubits = ["q0"]\ntarget = "X"', "exactly one task"),
        ("", "empty"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested"),
        ("a" + ".a" * 100_000 + " = 1", "nested"),
        ("#" * 5_000_000, "larger than the limit"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00\x81", "not text"),
    ],
    ids=lambda value: value[-30:] if len(value) < 80 else "",
)
def test_bad_input_exits_with_2_and_names_the_file_and_the_cause(tmp_path, content, cause):
    (tmp_path / "bad.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    done = CliRunner().invoke(app, ["run", str(tmp_path / "bad.toml"), "--json"])
    assert (done.exit_code, done.stdout) == (2, "")
    assert "bad.toml" in done.stderr and cause in done.stderr


VALUES = [
    "1",
    "-1",
    "0.5",
    "true",
    '""',
    '"q0"',
    '"5 ns"',
    '"1 MHz"',
    "[]",
    "[1, 2]",
    '["q0"]',
    "[[1]]",
    "{}",
    "{ q0 = 1.5 }",
    "1979-05-27",
    "inf",
    "9" * 30,
]
FULL = CLEAN + 'times = 3\nframe = "lab"\n[sweep]\n"x.start" = [0]\nduration = ["30 ns"]'
TUNED = (
    GATE + 'target = "X"\nframe = "5 GHz"\n[optimize]\nparameters = ["x.phase"]\noffsets = {}\nbounds = {}\nsteps = 1'
)


@given(st.sampled_from([FULL, TUNED]), st.integers(0, 30), st.sampled_from(VALUES))
@settings(max_examples=500)
def test_any_value_under_any_key_is_read_or_refused(tmp_path_factory, text, place, value):
    lines = text.splitlines()
    lines[place % len(lines)] = f"{lines[place % len(lines)].split(' = ')[0].strip('[]')} = {value}"
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_text("\n".join(lines), encoding="utf-8")
    try:
        written = jb.load(path).to_toml()
    except jb.InputError as error:
        assert "fuzzed.toml" in str(error)
    else:
        path.write_text(written, encoding="utf-8")
        assert jb.load(path).to_toml() == written


@given(
    st.text("0123456789.,eE+-− _GHzMmkunsµ°", max_size=12) | st.text(max_size=8),
    st.sampled_from(["GHz", "ns", "K", "rad"]),
)
@settings(max_examples=500)
def test_any_text_is_a_finite_quantity_or_refused(text, unit):
    try:
        value = quantity(text, unit)
    except jb.InputError as error:
        assert len(str(error)) > 15
    else:
        assert math.isfinite(value)


@given(st.floats(-1e12, 1e12))
def test_units_scale(number):
    assert quantity(f"{number!r} GHz", "GHz") == number
    assert quantity(f"{number!r}kHz", "GHz") == pytest.approx(number / 1e6, rel=1e-15, abs=1e-300)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jb.Mode("q", 5e9),
        lambda: jb.Mode("q", 5.0, t1=50e-6),
        lambda: jb.Pulse("q", "square", 20, 25e6),
    ],
)
def test_unit_slips_in_python_are_caught(build):
    with pytest.raises(jb.InputError, match="unit slip"):
        build()


def test_every_case_and_example_survives_being_written(load):
    for path in [*CASES.glob("*.toml"), *(CASES.parent.parent / "configs").glob("*.toml")]:
        written = jb.load(path).to_toml()
        assert load(written).to_toml() == written
        assert repr(load(written).model) == repr(jb.load(path).model)


VARS = {
    "wq0": 10 * math.pi,
    "wq1": 9 * math.pi,
    "wq2": 11 * math.pi,
    "jq0q1": 0.004 * math.pi,
    "jq1q2": 0.006 * math.pi,
}
CONFIGURATION = {"hamiltonian": {"vars": VARS | {f"delta{k}": -0.6 * math.pi for k in range(3)}}}
PROPERTIES = {
    "qubits": [
        [{"name": "T1", "unit": unit, "value": t1}, {"name": "T2", "unit": unit, "value": t2}]
        for unit, t1, t2 in (("us", 100, 80), ("µs", 50, 120), ("ms", 0.2, 0.1))
    ]
}


def test_ibm_files_dictionaries_and_backends_agree(tmp_path, load):
    for name, content in (("conf", CONFIGURATION), ("props", PROPERTIES)):
        (tmp_path / f"{name}.json").write_text(json.dumps(content), encoding="utf-16")
    device = '[device]\nconfiguration = "conf.json"\nproperties = "props.json"\nlevels = 3\nqubits = [2, 1]\n'
    wrapped = [types.SimpleNamespace(to_dict=content.copy) for content in (CONFIGURATION, PROPERTIES)]
    backend = types.SimpleNamespace(configuration=lambda: wrapped[0], properties=lambda: wrapped[1])
    with pytest.warns(UserWarning, match="q1: the measured T2"):
        model = load(f'duration = "1 ns"\n{device}[expect]\nobservables = "n(q1)"').model
        others = [jb.ibm_network(*given, levels=3, qubits=[2, 1]) for given in ([CONFIGURATION, PROPERTIES], [backend])]
    assert repr(model) == repr(others[0]) == repr(others[1]) and list(model.levels) == ["q2", "q1"]
    paths = ["q2.frequency", "q2.anharmonicity", "q2.t1", "q1.t2", "q1-q2.strength"]
    assert [model[path] for path in paths] == pytest.approx([5.5, -0.3, 2e5, 1e5, 0.003])


def test_a_backend_without_a_hamiltonian_says_so():
    with pytest.raises(jb.InputError, match="publishes no Hamiltonian"):
        jb.ibm_network(types.SimpleNamespace(name="simulator"))


def test_what_ibm_withholds_is_given_and_the_rest_is_read(tmp_path, load):
    def entry(name, value, unit="GHz"):
        return {"name": name, "value": value, "unit": unit}

    configuration = {"n_qubits": 3, "coupling_map": [[1, 0], [0, 1], [1, 2]], "hamiltonian": None}
    qubits = [[entry("T1", 90, "us"), entry("T2", 80, "us"), entry("frequency", f)] for f in (5.0, 5.1, 0)]
    properties = {"qubits": qubits, "general": [entry("jq_01", 0.002), entry("jq_12", 0), entry("zz_01", 1e-4)]}
    with pytest.raises(jb.InputError, match=r"frequency of q2, and the anharmonicity of q0, q1, q2; give frequency"):
        jb.ibm_network(configuration, properties)

    for name, content in (("conf", configuration), ("props", properties)):
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    model = load("""
        duration = "1 ns"
        expect = { observables = "n(q1)" }
        [device]
        configuration = "conf.json"
        properties = "props.json"
        frequency = { q2 = "4.9 GHz" }
        anharmonicity = "-330 MHz"
        strength = "3 MHz"
    """).model
    paths = ["q1.frequency", "q2.frequency", "q0.anharmonicity", "q0-q1.strength", "q1-q2.strength", "q2.t1"]
    assert [model[path] for path in paths] == pytest.approx([5.1, 4.9, -0.33, 0.002, 0.003, 9e4])

    given = {"frequency": 4.9, "anharmonicity": -0.3}
    assert jb.ibm_network(configuration, properties, strength={(2, 1): 0.004}, **given)["q1-q2.strength"] == 0.004
    with pytest.raises(jb.InputError, match="strength: unknown name 'q0-q2'"):
        jb.ibm_network(configuration, properties, strength={"q0-q2": 0.004}, **given)
    with pytest.warns(UserWarning, match="withhold no frequency"):
        jb.ibm_network(configuration, properties, qubits=[0, 1], **given)
