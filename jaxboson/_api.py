"""The public names. Every other name in the package may change between releases."""

from jaxboson.algebra.generating import GeneratingFunction
from jaxboson.algebra.parser import parse
from jaxboson.algebra.polynomial import Polynomial, a, adag, n, p, proj, x
from jaxboson.errors import InputError, ToleranceWarning
from jaxboson.experiment import Experiment, load, load_result
from jaxboson.io.ibm import ibm_network
from jaxboson.io.qutip import to_qutip
from jaxboson.model.mode import Mode
from jaxboson.model.network import Coupling, Network
from jaxboson.model.pulse import Pulse
from jaxboson.model.states import Coherent, Thermal
from jaxboson.model.system import System
from jaxboson.planning.machine import join_hosts
from jaxboson.planning.plan import Plan
from jaxboson.polynomial_evolution import evolve_polynomial
from jaxboson.results.fields import VERSION
from jaxboson.results.result import Result
from jaxboson.studies.objective import Optimize
from jaxboson.studies.sweep import Sweep
from jaxboson.tasks.correlate import Correlate
from jaxboson.tasks.dressed import dressed_frequencies, static_zz
from jaxboson.tasks.entropy import EntropyProduction
from jaxboson.tasks.evolved import EvolvedOperator
from jaxboson.tasks.expect import Expect
from jaxboson.tasks.gate import Gate
from jaxboson.tasks.operator import Operator
from jaxboson.tasks.steady import Steady

__version__ = VERSION
__all__ = [
    "Coherent",
    "Correlate",
    "Coupling",
    "EntropyProduction",
    "EvolvedOperator",
    "Expect",
    "Experiment",
    "Gate",
    "GeneratingFunction",
    "InputError",
    "Mode",
    "Network",
    "Operator",
    "Optimize",
    "Plan",
    "Polynomial",
    "Pulse",
    "Result",
    "Steady",
    "Sweep",
    "System",
    "Thermal",
    "ToleranceWarning",
    "a",
    "adag",
    "dressed_frequencies",
    "evolve_polynomial",
    "ibm_network",
    "join_hosts",
    "load",
    "load_result",
    "n",
    "p",
    "parse",
    "proj",
    "static_zz",
    "to_qutip",
    "x",
]
