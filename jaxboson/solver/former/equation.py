"""Lowering: a model's numbers, joined to its tables, become the core's generator and controls."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxboson.model.terms import Terms
from jaxboson.numerics import Array, dot, join, namespace, take
from jaxboson.solver import tables
from jaxboson.solver.basis import Basis
from jaxboson.solver.former import stillness
from jaxboson.solver.former.channels import Channels, bind_channels
from jaxboson.solver.former.core import Controls, Generator
from jaxboson.solver.former.engine import Engine
from jaxboson.solver.former.flow import Flow
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.kernel import Sparse
from jaxboson.solver.former.timeline import Timeline, drive_values, numbers

_GOLDEN = (math.sqrt(5) - 1) / 2
_FEW_SLOTS = 4
"""With no more driven slots than this, picking out the active ones saves nothing."""


class Equation(NamedTuple):
    """A master equation on a basis, with its grid."""

    lossless: Flow
    """Vectors under H alone."""
    channels: Channels
    timeline: Timeline
    counts: np.ndarray
    varying: tuple[tuple[Channels, int], ...]
    """The channels whose rates vary, which `channels` leaves out, each with its drive. Only `full` has them."""

    def damped(self, backward: bool) -> Flow:
        """Vectors under H − ½i·Σ rate·L†L. On the way back time falls, and the loss must not turn to gain."""
        if not self.channels.rates.size:
            return self.lossless
        (diagonal, rest), generator, half = self.channels.loss(), self.lossless.generator, 0.5j if backward else -0.5j
        generator = generator._replace(diagonal=generator.diagonal + half / (2 * math.pi) * diagonal)
        if len(rest.source):
            generator = generator._replace(fixed=beside(generator.fixed, Sparse(rest.source, half * rest.weight)))
        return self.lossless._replace(generator=generator, points=max(self.lossless.points, len(diagonal)))


def bind(terms: Terms, timeline: Timeline, basis: Basis, counts: np.ndarray, engine: Engine) -> Equation:
    constant, driven = (
        tables.constant_table(terms.structure.constant, basis),
        tables.driven_table(terms.structure.drives, basis),
    )
    generator = Generator(
        dot(take(terms.constant, constant.diagonal_term).real, constant.diagonal_unit),
        driven.flux,
        Sparse(constant.source, take(2 * math.pi * terms.constant, constant.term) * constant.unit),
        Sparse(driven.source, driven.unit[None]),
    )
    points = max(
        len(generator.diagonal),
        len(timeline.edges),
        len(terms.drives),
        *(len(part) for c in timeline.cues for part in numbers(c.signal)),
    )
    controls = functools.partial(_controls, terms, timeline, _active(terms, timeline))
    charge = tables.excitations(basis) * stillness.conserves(terms.structure)
    flow = Flow(
        generator, controls, points, engine, charge, functools.partial(stillness.carriers, terms.structure, timeline)
    )
    channels, which = bind_channels(terms, basis), np.arange(terms.rates.shape[1])
    varying = tuple(
        (channels._replace(rates=terms.rates * (which == k)), drive) for k, drive in terms.structure.varying
    )
    if varying:
        channels = channels._replace(rates=terms.rates * ~np.isin(which, [k for k, _ in terms.structure.varying]))
    return Equation(flow, channels, timeline, counts, varying)


def drive_coefficients(terms: Terms, timeline: Timeline, t: Array, piece: Array) -> Array:
    """[P, n, T, monomials]: what multiplies each driven monomial in H/2π, at times within these n pieces."""
    mixing = tables.mixing(terms.structure.drives)
    values = drive_values(timeline.cues, len(terms.structure.drives), t, piece)
    half = dot(take(values, mixing.drive, 3) * terms.drives[:, None, None], mixing.into)
    return half + take(half, mixing.adjoint, 3).conj()


def dither(nodes: Nodes) -> Array:
    return nodes.number % 1021 * _GOLDEN % 1


def beside(*matrices: Sparse) -> Sparse:
    """The sum, with the slots of all."""
    return Sparse(np.concatenate([m.source for m in matrices]), join([m.weight for m in matrices]))


def _controls(terms: Terms, timeline: Timeline, active: np.ndarray | None, nodes: Nodes) -> Controls:
    mixing, h = tables.mixing(terms.structure.drives), nodes.h[..., None]
    slots, detuned = mixing.slots, len(mixing.monomials) > mixing.slots
    back = np.array([1, 0.75, 0.5, 0.25, 0] if detuned else [1, 0.5, 0])
    values = drive_coefficients(terms, timeline, nodes.t[..., None] - h * back, nodes.piece)
    drives, flux = 2 * math.pi * values[:, :, :: 1 + detuned, :slots], values[..., slots:].real
    if detuned:  # a flux pulse is diagonal, so its integral belongs in the factor too
        flux = h[..., None] / 12 * (flux[:, :, 0:3:2] + 4 * flux[:, :, 1::2] + flux[:, :, 2::2])
    if active is not None:
        active = take(active, nodes.piece, 0)
        drives = namespace(drives, active).take_along_axis(drives, active[None, :, None], 3)
    return Controls(nodes.h, drives, flux[:, :, :2], active, dither(nodes))


def _active(terms: Terms, timeline: Timeline) -> np.ndarray | None:
    """[pieces, few]: driven slots that include all that are on, where that leaves out half of them or more."""
    mixing = tables.mixing(terms.structure.drives)
    if mixing.slots <= _FEW_SLOTS or terms.structure.varying or namespace(timeline.edges) is not np:
        return None
    on = np.zeros((len(terms.structure.drives), timeline.edges.shape[1] - 1), bool)
    for cue in timeline.cues:
        on[cue.signal.drive] |= cue.on.any((0, 2))
    used = (mixing.into.T @ on[mixing.drive] > 0) & (timeline.lengths != 0).any(0)
    used = (used | used[mixing.adjoint])[: mixing.slots].T
    few = max(used.sum(1).max(), 1)
    return np.argsort(~used, axis=1, kind="stable")[:, :few] if 2 * few <= mixing.slots else None
