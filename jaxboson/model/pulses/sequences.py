"""Pulses that follow one another."""

import dataclasses
import functools
import graphlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from jaxboson.errors import InputError, brief, unknown, warn
from jaxboson.model.inputs import checks
from jaxboson.model.pulses.pulse import Pulse
from jaxboson.numerics import namespace
from jaxboson.trees import Number


def sequence(*steps: Any, name: str = "step") -> list[Pulse]:
    """Pulses one after another, with waits between them.

    Each pulse is set `after` the one before, with the wait as its `delay`. So it follows when a duration or a delay is
    swept, tuned or differentiated.

    Args:
        *steps: `Pulse`s, waits in ns, and lists of those. A name that is repeated goes on as "flip-2", "flip-3", ….
        name: A pulse with no name is called this and its number: "step1", "step2", ….

    Returns:
        The pulses, for a `Network`.

    Examples:
        >>> half = jb.Pulse("q", "cosine", 20, 0.025, name="half")
        >>> flip = jb.Pulse("q", "cosine", 20, 0.05, name="flip")
        >>> echo = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=jb.sequence(half, 500, flip, 500, half))
        >>> print([pulse.name for pulse in echo.pulses], echo["half-2.start"])
        ['half', 'flip', 'half-2'] 1040.0
    """
    pulses: list[Pulse] = []
    waits = []
    seen = Counter[str]()
    for step in _unpacked(steps):
        if not isinstance(step, Pulse):
            waits.append(checks.time(step, "a sequence's wait", least=0))
            continue
        if outside := [other for other in step.after or () if other not in seen]:
            warn([f"{step.label}: a sequence sets after itself, and leaves {outside[0]!r} out; put that pulse in it"])
        called = step.name or f"{name}{len(pulses) + 1}"
        seen[called] += 1
        called = called + f"-{seen[called]}" * (seen[called] > 1)
        wait = sum(waits, step.start if step.delay is None else step.delay)
        timing = (
            {"after": pulses[-1].name, "delay": wait, "start": 0.0}
            if pulses
            else {"after": None, "delay": None, "start": wait}
        )
        pulses.append(dataclasses.replace(step, name=called, **timing))  # type: ignore[arg-type]
        waits = []
    if waits or not pulses:
        raise InputError("a sequence must end with a pulse; to wait after it, give the experiment's duration")
    return pulses


def _unpacked(steps: Any) -> Iterator[Any]:
    for step in steps:
        if isinstance(step, list | tuple):
            yield from _unpacked(step)
        elif isinstance(step, Pulse | int | float) or getattr(step, "shape", None) == ():
            yield step
        else:
            raise InputError(f"a sequence holds pulses, waits in ns and lists of them, not {brief(step)}")


def in_order(pulses: Sequence[Pulse]) -> list[int]:
    """The pulses that follow others, each after those that it waits for."""
    if not any(pulse.after for pulse in pulses):
        return []
    place = {pulse.name: k for k, pulse in enumerate(pulses) if pulse.name}
    for pulse in pulses:
        if strangers := [other for other in pulse.after or () if other not in place]:
            raise InputError(f"{pulse.label}: after: {unknown('pulse', strangers[0], place)}")
    graph = {k: [place[other] for other in pulse.after] for k, pulse in enumerate(pulses) if pulse.after}
    try:
        return [k for k in graphlib.TopologicalSorter(graph).static_order() if k in graph]
    except graphlib.CycleError as error:
        circle = " → ".join(pulses[k].label for k in error.args[1][:12])
        raise InputError(f"after goes round in a cycle, {circle}; give one of them a start instead") from None


def starts(pulses: Sequence[Pulse]) -> list[Number]:
    found = [pulse.start for pulse in pulses]
    place = {pulse.name: k for k, pulse in enumerate(pulses)}
    for k in in_order(pulses):
        ends = [
            found[j] + (0.0 if pulses[j].duration is None else pulses[j].duration)
            for j in map(place.__getitem__, pulses[k].after)
        ]
        found[k] = functools.reduce(namespace(*ends).maximum, ends) + (
            0.0 if pulses[k].delay is None else pulses[k].delay
        )
    return found
