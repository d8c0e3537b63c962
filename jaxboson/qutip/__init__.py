"""QuTiP's solvers, with QuTiP's signatures, results, signs and units. A script changes only its import.

`import jaxboson.qutip as qutip` and `from jaxboson.qutip import *` both work, since every other name is QuTiP's own.
Each solver also takes a `tolerance`, and what it returns has jaxboson's estimates as its attribute `error`.
"""

from typing import Any

from jaxboson.io.qutip import imported
from jaxboson.qutip.correlations import correlation_2op_1t, correlation_3op_1t, spectrum
from jaxboson.qutip.solvers import mesolve, propagator, sesolve, steadystate

__all__ = ["correlation_2op_1t", "correlation_3op_1t", "mesolve", "propagator", "sesolve", "spectrum", "steadystate"]
__all__ += [name for name in vars(imported()) if not name.startswith("_") and name not in __all__]


def __getattr__(name: str) -> Any:
    if name.startswith("__") and name != "__version__":
        raise AttributeError(name)
    return getattr(imported(), name)
