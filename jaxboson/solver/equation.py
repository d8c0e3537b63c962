"""A model's numbers, joined to its index tables, become the linear equation that the stepper solves."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxboson.algebra import monomial as mono
from jaxboson.model.terms import Structure, Terms
from jaxboson.numerics import Array, dot, join, namespace, pad, take
from jaxboson.solver import kernel, tables
from jaxboson.solver.basis import Basis
from jaxboson.solver.channels import Channels
from jaxboson.solver.kernel import Sandwich, Sparse, beside
from jaxboson.solver.layout import Layout
from jaxboson.solver.rk4 import Generator
from jaxboson.solver.timeline import Timeline
from jaxboson.trees import Remembering, remembered


@dataclass(frozen=True, eq=False)
class Equation(Remembering):
    """The generator, with what the real and the imaginary part of each tone add to its drives and fluxes."""

    generator: Generator
    drives: Complex[Array, "P slots 2 tones"]
    fluxes: Float[Array, "P fluxes 2 tones"]
    timeline: Timeline
    charge: Int[np.ndarray, " D"]
    """Each row's excitations, or a ket's less a bra's, if only drives change them. Otherwise 0."""
    gains: Float[np.ndarray, " tones"]
    """What each tone adds to the charge: 1 for a drive, 0 for a flux, and NaN if there is no one answer."""

    @property
    def driven(self) -> Bool[Array, " pieces"]:
        """Where a pulse changes the charge, at any point."""
        return (self.timeline.tones.on & (self.gains != 0)).any((0, 2))

    @property
    def points(self) -> int:
        matrices = [part.weight for part in self.generator[2:] if part]
        return max(
            map(
                len,
                [
                    self.generator.diagonal,
                    *matrices,
                    self.drives,
                    self.fluxes,
                    self.timeline.edges,
                    *self.timeline.tones,
                ],
            )
        )


def schrodinger(terms: Terms, timeline: Timeline, basis: Basis) -> Equation:
    """Vectors under H alone."""
    constant, driven = (
        tables.constant_table(terms.structure.constant, basis),
        tables.driven_table(terms.structure.drives, basis),
    )
    generator = Generator(
        dot(take(terms.constant, constant.diagonal_term).real, constant.diagonal_unit),
        driven.flux,
        Sparse(constant.source, take(2 * math.pi * terms.constant, constant.term) * constant.unit[None]),
        Sparse(driven.source, driven.unit[None] if driven.term is None else _grouped(terms, driven.term) * driven.unit),
    )
    wiring, slots = tone_coefficients(terms, timeline, driven.kept), len(driven.source)
    charge, gains = (
        tables.excitations(basis) * conserves(terms.structure),
        drive_gains(terms.structure)[timeline.drives],
    )
    return Equation(generator, 2 * math.pi * wiring[:, :slots], wiring[:, slots:].real, timeline, charge, gains)


def _grouped(terms: Terms, term: Int[np.ndarray, "slots D"]) -> Array:
    return take(join([np.ones((1, 1)), terms.drives, terms.drives.conj()]), term + 1)


def damped(equation: Equation, channels: Channels, backward: bool) -> Equation:
    """Vectors under H − ½i·Σ rate·L†L. On the way back time falls, and the loss must not turn to gain."""
    if not channels.rates.size:
        return equation
    (diagonal, rest), generator, half = channels.loss(), equation.generator, 0.5j if backward else -0.5j
    generator = generator._replace(diagonal=generator.diagonal + half / (2 * math.pi) * diagonal)
    if len(rest.source):
        generator = generator._replace(fixed=beside(generator.fixed, Sparse(rest.source, half * rest.weight)))
    return equation.replace(generator=generator)


def stacked(upper: Equation, lower: Generator, feed: Sparse | None = None) -> Equation:
    """With a second block of rows below, which shares the pulses, and into which the first may feed."""
    size = upper.generator.diagonal.shape[1]

    def blocks(above: Sparse, below: Sparse) -> Sparse:
        slots = max(len(above.source), len(below.source))
        above, below = (_with_slots(matrix, slots) for matrix in (above, below))
        source = np.concatenate([above.source, np.where(below.source < 0, -1, below.source + size)], 1)
        return Sparse(source, join([above.weight, below.weight], 2))

    diagonal, flux, fixed, driven, _ = upper.generator
    fixed = blocks(fixed, lower.fixed)
    if feed:
        fixed = beside(
            fixed, Sparse(join([np.full_like(feed.source, -1), feed.source]), join([0 * feed.weight, feed.weight], 2))
        )
    both = Generator(
        join([diagonal, lower.diagonal]), np.concatenate([flux, lower.flux], 1), fixed, blocks(driven, lower.driven)
    )
    return upper.replace(generator=both, charge=np.zeros(2 * size, int))


def _with_slots(matrix: Sparse, slots: int) -> Sparse:
    empty = np.full((slots - len(matrix.source), matrix.source.shape[1]), -1)
    return beside(matrix, Sparse(empty, np.zeros((1, *empty.shape))))


def tone_coefficients(
    terms: Terms, timeline: Timeline, chosen: Int[np.ndarray, " operators"]
) -> Complex[Array, "P operators 2 tones"]:
    """What each tone's real and imaginary part add to these driven operators in H/2π, their adjoints included."""
    mixing = tables.mixing(terms.structure.drives)
    (first,) = np.nonzero(mixing.into.any(1))
    # A group's coefficients stand in its own entries.
    single = ~np.isin(mixing.into[first].argmax(1), list(mixing.groups)) if len(first) else np.zeros(0, bool)
    sizes = take(terms.drives, first) * single + ~single
    wired = sizes[..., None] * (mixing.drive[first, None] == timeline.drives)
    direct, mirrored = (dot(mixing.into[first].T[index], wired) for index in (chosen, mixing.adjoint[chosen]))
    mirrored = mirrored.conj()
    return join([(direct + mirrored)[:, :, None], 1j * (direct - mirrored)[:, :, None]], 2)


@remembered
def conserves(structure: Structure) -> bool:
    """Whether the equation without its drives looks the same in every frame that turns all modes alike."""
    return not any(map(mono.gain, structure.constant)) and all(
        len(set(map(mono.gain, jump))) < 2 for jump in structure.jumps
    )


@remembered
def drive_gains(structure: Structure) -> Float[np.ndarray, " drives"]:
    gains = [set(map(mono.gain, drive)) or {0} for drive in structure.drives]
    return np.array(
        [0 if gain == {0} else 1 if gain == {1} and conserves(structure) else np.nan for gain in gains], float
    )


def on_device(generator: Generator, layout: Layout, bands: bool = False) -> Generator:
    fit, size = layout.fit, generator.diagonal.shape[1]
    # A gather takes a lone vector's entries one at a time, and slices are then faster.
    lone = (
        bands
        and layout.points == layout.vectors == 1
        and not (layout.shared or layout.backend.traced or generator.jumps)
    )

    def sparse(matrix: Sparse, slots: str, complex_: bool) -> Sparse:
        source, weight = matrix
        if layout.shared or layout.rows:
            source, weight = pad(source, (len(source), size)), pad(weight, (*weight.shape[:2], size))
        elif namespace(weight) is np and (weight == weight[0]).all():
            weight = weight[:1]
        starts = kernel.banded(source) if lone and source.shape[1] == size and len(source) in kernel.BANDED else None
        return Sparse(
            fit(source.clip(0), f"{slots} D") if starts is None else starts, fit(weight, f"P {slots} D", complex_)
        )

    jumps = generator.jumps and Sandwich(
        fit(generator.jumps.rows.clip(0), "k D"),
        fit(generator.jumps.columns.clip(0), "k D"),
        fit(generator.jumps.weight, "P k D D"),
    )
    return Generator(
        fit(generator.diagonal, "P D", layout.shared),
        fit(generator.flux, "fluxes D"),
        sparse(generator.fixed, "couplings", layout.shared),
        sparse(generator.driven, "slots", False),
        jumps,
    )
