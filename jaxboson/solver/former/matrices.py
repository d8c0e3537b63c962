"""The master equation for Hermitian matrices, which the core takes as [P, D, D, orders, K]."""

import functools

import numpy as np

from jaxboson.numerics import Array, dot, join, namespace
from jaxboson.solver.former.channels import Channels
from jaxboson.solver.former.core import Controls, Generator
from jaxboson.solver.former.equation import Equation, beside
from jaxboson.solver.former.flow import Flow
from jaxboson.solver.former.grid import Nodes
from jaxboson.solver.former.kernel import Sparse
from jaxboson.solver.former.timeline import drive_values

FLAT_STATES = 12
"""Up to here a matrix is stepped as a vector of its entries, at twice the arithmetic but by the vectors' program."""


def whole(equation: Equation, backward: bool) -> Flow:
    """ρ under the whole equation, or on the way back an operator under its adjoint."""
    size, charge = equation.lossless.generator.diagonal.shape[1], _charge(equation)
    if size <= FLAT_STATES or equation.varying:
        return flat(equation, backward)
    flow, entries = equation.damped(backward), functools.cache(functools.partial(flat, equation, backward))
    generator = flow.generator._replace(jumps=jump_matrix(equation.channels, backward))
    return flow._replace(generator=generator, charge=charge, flat=entries)


def flat(equation: Equation, backward: bool) -> Flow:
    """The same on the vector of ρ's entries."""
    flow, jumps = equation.damped(backward), jump_matrix(equation.channels, backward)
    diagonal, flux, fixed, driven, _ = flow.generator
    varying = [_trimmed(_dissipator(channels, backward)) for channels, _ in equation.varying]
    generator = Generator(
        _entries(diagonal[:, :, None] - diagonal[:, None].conj()),
        _entries(flux[:, :, None] - flux[:, None]),
        beside(_both_sides(fixed, -1), Sparse(jumps.source, 1j * jumps.weight)),
        beside(_both_sides(driven, -1), *(Sparse(source, 1j * weight) for source, weight in varying)),
    )

    def controls(nodes: Nodes) -> Controls:
        given = flow.controls(nodes)
        active = None if given.active is None else join([given.active, given.active + len(driven.source)])
        drives = [given.drives, given.drives.conj()]
        for (_, drive), matrix in zip(equation.varying, varying, strict=True):
            t = nodes.t[..., None] - nodes.h[..., None] * np.array([1, 0.5, 0])
            cues = [cue for cue in equation.timeline.cues if cue.signal.drive == drive]
            drives.append(
                2 * drive_values(cues, drive + 1, t, nodes.piece)[..., drive:].real * np.ones(len(matrix.source))
            )
        return given._replace(drives=join(drives, 3), active=active)

    return flow._replace(generator=generator, controls=controls, charge=_charge(equation))


def two_orders(equation: Equation, backward: bool) -> Flow:
    """ρ₀ under H alone, beside ρ₁ under H and fed by the dissipator of ρ₀."""
    feed = _dissipator(equation.channels, backward)
    source = np.stack([np.full_like(feed.source, -1), 2 * feed.source], 2).reshape(len(feed.source), -1).clip(-1)
    weight = (feed.weight[..., None] * np.array([0.0, 1.0])).reshape(len(feed.weight), *source.shape)
    flow = equation.lossless
    generator = flow.generator._replace(jumps=Sparse(source, weight))
    return flow._replace(generator=generator, points=max(flow.points, len(weight)), charge=None)


def jump_matrix(channels: Channels, backward: bool) -> Sparse:
    """Σ rate·LρL† on the row of ρ's entries, or on the way back, where time falls, −Σ rate·L†ρL."""
    rows, columns, left, right = channels.sandwich(backward)
    weight = _entries(dot(left.swapaxes(2, 3), right))
    return Sparse(_places(rows[:, :, None], columns[:, None]), -weight if backward else weight)


def _dissipator(channels: Channels, backward: bool) -> Sparse:
    diagonal, rest = channels.loss()
    loss = _both_sides(beside(Sparse(np.arange(diagonal.shape[1])[None], diagonal[:, None]), rest), 1)
    return beside(jump_matrix(channels, backward), Sparse(loss.source, (0.5 if backward else -0.5) * loss.weight))


def _trimmed(matrix: Sparse) -> Sparse:
    """Without the slots that are known to be empty."""
    used = matrix.weight.any((0, 2)) if namespace(matrix.weight) is np else slice(None)
    return Sparse(matrix.source[used], matrix.weight[:, used])


def _charge(equation: Equation) -> np.ndarray:
    charge: Array = equation.lossless.charge
    return (charge[:, None] - charge).ravel()


def _both_sides(matrix: Sparse, sign: int) -> Sparse:
    """ρ → Mρ + sign·ρM†, with the slots of the first term first."""
    source, weight = matrix
    same, ones = np.arange(source.shape[1]), np.ones(source.shape[1])
    left = Sparse(_places(source[:, :, None], same), _entries(weight[..., None] * ones))
    right = Sparse(_places(same[:, None], source[:, None]), _entries(sign * ones[:, None] * weight[:, :, None].conj()))
    return beside(left, right)


def _places(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return _entries(np.where((rows >= 0) & (columns >= 0), rows * columns.shape[-1] + columns, -1))


def _entries(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
