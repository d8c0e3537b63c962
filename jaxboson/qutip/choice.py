"""Solves QuTiP's arguments as a master equation, and as a plain linear equation where they are none."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxboson.errors import InputError, NotLindblad, brief
from jaxboson.io import mesolve
from jaxboson.model.envelopes.survey import first_count, sample_times
from jaxboson.model.inputs import checks
from jaxboson.qutip.evolution import Evolution
from jaxboson.qutip.general import General
from jaxboson.qutip.master_equation import MasterEquation
from jaxboson.qutip.operator_functions import as_a_list
from jaxboson.qutip.options import Options
from jaxboson.tasks.dynamics.series import MAX_TIMES

T = TypeVar("T")


def solved(
    job: Callable[[Evolution], T],
    named: dict[str, Any],
    given: Any,
    options: Options,
    key: str = "tlist",
    edges: Any = (),
) -> T:
    """The job, done on the evolution through the `given` times."""
    times = checks.real(given, key)
    if np.ndim(times) != 1 or not 1 <= len(times) <= MAX_TIMES or {-1, 1} <= set(np.sign(np.diff(times))):
        raise InputError(f"{key} must list from 1 to {MAX_TIMES:,} times that all rise or all fall, not {brief(given)}")

    if functions := [name for name, whole in named.items() if not mesolve.is_listed(whole)]:
        length = float(np.ptp(times))
        # Each sample builds an operator, so they are the solver's own, and are never made denser.
        options = options._replace(spacing=min(options.spacing, length / first_count(length, math.inf) or math.inf))
        samples = times.min() + sample_times(np.full((1, 1), length), first_count(length, options.spacing))[0]
        named = named | {name: as_a_list(named[name], name, np.unique([*times, *samples])) for name in functions}
    if times[-1] < times[0]:  # loss then turns to gain
        return job(General(named, times, options, edges))
    try:
        return job(MasterEquation(named, times, options, edges))
    except NotLindblad:
        return job(General(named, times, options, edges))
