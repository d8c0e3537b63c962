"""No run may depend on a hint that another release of JAX refuses."""

import os
import subprocess
import sys

import jax
import pytest

from jaxboson import compiler

QUARTER_TURN = """
import sys
from jaxboson import compiler
compiler._ALWAYS["xla_an_option_that_was_dropped"] = True
import jaxboson as jb
jb.Experiment
sys.modules["jax.experimental.xla_metadata"] = None
model = jb.Network([jb.Mode("q", 5.0, levels=2)], [], [jb.Pulse("q", "cosine", 20, 0.025)])
print(jb.Experiment(model, jb.Expect("n(q)")).run().values["n(q)"][0].real)
"""


def test_a_run_survives_a_refused_option_and_a_missing_module():
    done = subprocess.run(
        [sys.executable, "-c", QUARTER_TURN],
        env=os.environ | {"JAXBOSON_CACHE": "off"},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert float(done.stdout) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")
def test_only_the_refused_option_is_left_out(monkeypatch):
    taken = compiler.options()
    monkeypatch.setitem(compiler._ALWAYS, "xla_an_option_that_was_dropped", True)
    assert compiler.options() == taken
