"""The pieces in which the generator is constant, in the solver's frame or in one that turns with a carrier."""

import numpy as np

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure
from jaxboson.numerics import Array, namespace, pick
from jaxboson.solver.former.timeline import Timeline
from jaxboson.trees import remembered


@remembered
def conserves(layout: Structure) -> bool:
    """Whether the equation without its drives looks the same in every frame that turns all modes alike."""
    return not any(map(mono.gain, layout.constant)) and all(len(set(map(mono.gain, jump))) < 2 for jump in layout.jumps)


def carriers(layout: Structure, timeline: Timeline) -> Array:
    """[P, pieces]: the carrier of a drive that is on, or 0."""
    found = 0 * timeline.lengths
    for cue in timeline.cues if conserves(layout) else ():
        if cue.signal.carrier is not None and set(map(mono.gain, layout.drives[cue.signal.drive])) == {1}:
            carrier = pick(cue.signal.carrier, cue.pulse)
            for k in range(cue.on.shape[2]):
                found = namespace(found, cue.on, carrier).where(cue.on[..., k], carrier[..., k], found)
    return found


def is_still(layout: Structure, timeline: Timeline, lasting: bool) -> Array:
    """[P, pieces]. With `lasting` it must stay so when the numbers change a little, as a derivative needs."""
    frame, still, turning = carriers(layout, timeline), np.ones(timeline.lengths.shape, bool), 0
    for cue in timeline.cues:
        signal, gains = cue.signal, [*map(mono.gain, layout.drives[cue.signal.drive])] or [0]
        carrier = 0.0 if signal.carrier is None else pick(signal.carrier, cue.pulse)
        steady = cue.entry(signal.envelope.bandwidth) == 0
        steady = steady & (carrier == min(gains) * frame[..., None]) & (carrier == max(gains) * frame[..., None])
        if lasting:
            turns_with_frame = signal.carrier is None or (conserves(layout) and set(gains) == {1})
            steady = steady & (signal.envelope.outline is None and turns_with_frame)
            turning = turning + cue.on.sum(2) * any(gains)
        still = still & (steady | ~cue.on).all(2)
    return still & (turning <= 1)
