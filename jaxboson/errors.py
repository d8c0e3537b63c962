"""The one error and the one warning that users meet."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

STEPS_DID_NOT_HELP = "shorter time steps did not help; loosen tolerance"
MORE_LEVELS = "higher levels would change the result; raise the levels"
_silent = ContextVar("silent", default=False)


class InputError(ValueError):
    """Input that jaxboson refuses. The message names the key, the cause and the remedy.

    Examples:
        >>> try:
        ...     jb.Mode("q", 5.0, t1=1000, t2=3000)
        ... except jb.InputError as error:
        ...     print(error)
        q.t2 is above 2·t1, which no bath can give; lower t2 or raise t1
    """


class NotLindblad(InputError):
    """The equation is linear, but no Hermitian Hamiltonian and jumps give it."""


class ToleranceWarning(UserWarning):
    """A result may miss its tolerance, or may not mean what it seems to.

    Its messages are also kept in the result's `warnings`.

    Examples:
        A script that runs unattended can make it an error.

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jb.ToleranceWarning):
        ...     jb.Mode("q", 5.0, t1=0.2)
        Traceback (most recent call last):
        jaxboson.errors.ToleranceWarning: q.t1 is 0.2 ns, a likely unit slip: times are in ns, so 50 µs is 50e3
    """


def missed(what: str, error: float, tolerance: float, remedy: str) -> str:
    return f"the {what} error may be {error:.1e}, and the tolerance is {tolerance:g}: {remedy}"


def warn(messages: Iterable[str]) -> None:
    """Warns at the user's own line, however deep in the package the trouble was found."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxboson.", "contextlib", "dataclasses")):
        level = level + 1
        frame = frame.f_back
    for message in () if _silent.get() else messages:
        warnings.warn(message, ToleranceWarning, stacklevel=level)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """This thread's `warn` says nothing, and the process's warning filters stay as they are."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def unknown(what: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(given)[:80].lower(), names, n=1, cutoff=0.6)
    hint = f"Did you mean {names[near[0]]!r}? " if near else ""
    choices = ", ".join(list(names.values())[:30]) or "none"
    return InputError(f"unknown {what} {brief(given)}. {hint}Choices: {choices}")


def brief(value: object) -> str:
    """A value as a message quotes it: never more than a line."""
    text = repr(value)
    return text if len(text) <= 70 else text[:67] + "..."
