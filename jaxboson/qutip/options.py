"""QuTiP's options: those that are followed, those that only steer its own methods, and the rest."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxboson.errors import InputError, brief, unknown
from jaxboson.io.qutip import imported
from jaxboson.model.inputs import checks

TOLERANCE = 1e-6
_TIGHTEST = 1e-10
"""The first is QuTiP's own default `rtol`. Below the second, round-off is all that is left."""
_FOLLOWED = {"store_states": None, "store_final_state": False, "normalize_output": True}
LINEAR_SOLVE = """atol rtol tol maxiter sparse weight use_rcm use_wbm use_precond power_tol power_maxiter power_eps mtol
permc_spec rho propagator_T propagator_tol propagator_max_iter return_info M x0 callback callback_type restart inner_m
outer_k rcond use_umfpack drop_tol fill_factor drop_rule diag_pivot_thresh relax panel_size options""".split()  # noqa: SIM905
"""What `steadystate` hands to its linear solvers."""


class Options(NamedTuple):
    tolerance: float
    spacing: float
    """QuTiP's `max_step`, which is how a script says that a pulse is short."""
    output: dict[str, Any]


def read(options: Any, tolerance: float | None) -> Options:
    solver = imported().MESolver
    options = {} if options is None else options
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dictionary, not {brief(options)}")
    integrators = solver.avail_integrators()
    require_known(options, [*solver.solver_options, *(k for i in integrators.values() for k in i.integrator_options)])
    given = {key: value for key, value in options.items() if value is not None}
    checks.choice(given.get("method", "adams"), "method", integrators)
    if tolerance is None:
        asked = [checks.real(given[key], key, least=0) for key in ("rtol", "atol") if key in given]
        tolerance = max(*asked, _TIGHTEST) if "rtol" in given else TOLERANCE
    spacing = checks.real(given.get("max_step", 0), "max_step", least=0) / 2 or math.inf
    return Options(checks.real(tolerance, "tolerance", positive=True), spacing, _FOLLOWED | given)


def require_known(given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for key in (key for key in given if key not in known):
        raise unknown("option", key, known)
