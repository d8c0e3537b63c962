"""Runs QuTiP's own installed tests with jaxboson's solvers in place of QuTiP's, and counts what becomes of them.

QuTiP ships its tests up to version 5.3.1.
"""

import collections
import functools
import importlib.util
import re
import sys
from pathlib import Path

import pytest
import qutip

import jaxboson as jb
import jaxboson.qutip

SOLVERS = ["mesolve", "sesolve", "steadystate", "propagator", "correlation_2op_1t", "correlation_3op_1t", "spectrum"]


class Tally:
    """A plugin for pytest."""

    def __init__(self):
        self.outcomes = collections.defaultdict(list)
        self.reached = False

    def install(self):
        modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == "qutip"]
        for name in SOLVERS:
            theirs = getattr(qutip, name)
            ours = self._counted(getattr(jaxboson.qutip, name))
            for module in (module for module in modules if vars(module).get(name) is theirs):
                setattr(module, name, ours)

    def _counted(self, solver):
        @functools.wraps(solver)
        def counted(*arguments, **keywords):
            self.reached = True
            return solver(*arguments, **keywords)

        return counted

    def pytest_runtest_setup(self):
        self.reached = False

    def pytest_runtest_makereport(self, item, call):
        if call.when != "call" or not self.reached:
            return
        error = call.excinfo and call.excinfo.value
        if isinstance(error, jb.InputError):
            outcome = "refused"
        elif isinstance(error, AssertionError | pytest.fail.Exception):
            outcome = "failed an assertion"
        else:
            outcome = "crashed" if isinstance(error, Exception) else "passed"
        self.outcomes[outcome].append(f"{item.path.name}::{item.name}: {' '.join(repr(error).split())[:200]}")


def main(*selection):
    """Any arguments go to pytest, such as -k steadystate."""
    if not (spec := importlib.util.find_spec("qutip.tests")):
        print("This QuTiP has no tests; pip install qutip==5.3.1.\n")
        return
    folder = Path(spec.submodule_search_locations[0])
    calls = re.compile(rf"\b({'|'.join(SOLVERS)})\(")
    files = [str(path) for path in sorted(folder.rglob("test_*.py")) if calls.search(path.read_text(encoding="utf-8"))]
    tally = Tally()
    tally.install()
    quiet = ["-q", "--tb=no", "-rN", "--disable-warnings", "-p", "no:cacheprovider", "-c", "/dev/null"]
    pytest.main([*quiet, f"--rootdir={folder}", *files, *selection], plugins=[tally])
    print({outcome: len(tests) for outcome, tests in tally.outcomes.items()})
    for outcome in sorted(tally.outcomes.keys() - {"passed"}):
        print(f"\n{outcome}:", *tally.outcomes[outcome], sep="\n  ")
