"""The master equation, for a Hermitian matrix or for the vector of its entries."""

import numpy as np
from jaxtyping import Bool, Int

from jaxboson.numerics import Array, dot, join, namespace, take
from jaxboson.solver.device.kernel import Factored, Sandwich, Sparse, beside, rearranged
from jaxboson.solver.equations.channels import Channels
from jaxboson.solver.equations.equation import Equation, Generator, damped


def on_matrices(lossless: Equation, channels: Channels, backward: bool) -> Equation:
    """ρ, or on the way back an operator under the adjoint equation."""
    equation = damped(lossless, channels, backward)
    generator = equation.generator._replace(jumps=sandwich(channels, backward), wide_jumps=_wide(channels, backward))
    return equation.replace(generator=generator, mixed=True)


def on_entries(
    lossless: Equation, channels: Channels, backward: bool, varying: tuple[tuple[Channels, int], ...] = ()
) -> Equation:
    """The same on the vector of all entries, row by row. That takes twice the arithmetic, and is a plain matrix.

    The rates of the `varying` channels are multiplied by twice the real part of their drive's tones.
    """
    diagonal, flux, fixed, driven, *_ = damped(lossless, channels, backward).generator
    jumps = _flattened(channels, backward)
    extra = [_used(dissipator(part, backward)) for part, _ in varying]
    generator = Generator(
        _entries(diagonal[:, :, None] - diagonal[:, None].conj()),
        _entries(flux[:, :, None] - flux[:, None]),
        beside(_both_sides(fixed, -1), Sparse(jumps.source, 1j * jumps.weight)),
        beside(_both_sides(driven, -1), *extra),
    )
    drives = [lossless.drives, lossless.drives.conj()]
    for (_, drive), matrix in zip(varying, extra, strict=True):
        factor = np.array([[2j], [0]]) * (lossless.timeline.drives == drive)
        drives.append(np.broadcast_to(factor, (1, len(matrix.source), *factor.shape)))
    charge = (lossless.charge[:, None] - lossless.charge).ravel()
    mirror = np.arange(len(charge)).reshape(len(lossless.charge), -1).T.ravel()
    return lossless.replace(generator=generator, drives=join(drives), charge=charge, mixed=True, mirror=mirror)


def sandwich(channels: Channels, backward: bool) -> Sandwich:
    """Σ rate·LρL†, or on the way back, where time falls, −Σ rate·L†ρL."""
    rows, columns, left, right = channels.sandwich(backward)
    return Sandwich(rows, columns, (-1 if backward else 1) * dot(left.swapaxes(2, 3), right[None]))


def _wide(channels: Channels, backward: bool) -> Factored | None:
    """The same for the jumps that it leaves out."""
    jumps = channels.factored(backward)
    return jumps._replace(rates=-jumps.rates) if jumps and backward else jumps


def dissipator(channels: Channels, backward: bool) -> Sparse:
    """All of 𝒟, on the vector of entries."""
    loss = _both_sides(channels.loss_matrix(), 1)
    half = 0.5 if backward else -0.5
    return beside(_flattened(channels, backward), Sparse(loss.source, half * loss.weight))


def restricted(
    equation: Equation, start: Bool[np.ndarray, " D"], read: Bool[np.ndarray, " D"]
) -> tuple[Equation, Int[np.ndarray, " D"]]:
    """An undriven equation on the rows that lead from those that start filled to those that are read.

    Also each old row's place among those, or −1.
    """
    diagonal, flux, fixed, driven, *_ = equation.generator
    # A last entry stands for the source −1 of an empty slot.
    filled = np.append(start, False)
    needed = np.append(read, False)
    before = -1
    while filled.sum() + needed.sum() > before:
        before = filled.sum() + needed.sum()
        filled[:-1] |= filled[fixed.source].any(0)
        needed[fixed.source[:, needed[:-1]]] = True
        needed[-1] = False
    kept = filled & needed
    if not kept.any():  # a state needs at least one row
        kept = filled | (np.arange(len(filled)) == 0)

    rows = np.flatnonzero(kept)
    place = np.full(len(filled), -1)
    place[rows] = np.arange(len(rows))
    fixed = rearranged(fixed, place[:-1], place[fixed.source], len(rows))
    driven = Sparse(driven.source[:, rows], driven.weight[..., rows])
    generator = Generator(take(diagonal, rows), flux[:, rows], fixed, driven)
    mirror = place[equation.mirror[rows]] if equation.mirror is not None and kept[equation.mirror[rows]].all() else None
    return equation.replace(generator=generator, charge=equation.charge[rows], mirror=mirror), place[:-1]


def _flattened(channels: Channels, backward: bool) -> Sparse:
    """Σ rate·LρL† of all jumps."""
    rows, columns, weight = sandwich(channels, backward)
    parts = [Sparse(_places(rows[:, :, None], columns[:, None]), _entries(weight))]
    if wide := _wide(channels, backward):
        for k, (source, entries) in enumerate(wide.matrices()):
            s, t = np.indices((len(source),) * 2).reshape(2, -1)
            products = take(entries, s)[..., None] * take(entries, t)[:, :, None].conj()
            places = _places(source[s, :, None], source[t, None])
            parts.append(Sparse(places, wide.rates[:, k, None, None] * _entries(products)))
    return beside(*parts)


def _used(matrix: Sparse) -> Sparse:
    """Without the slots that are known to be empty."""
    used = matrix.weight.any((0, 2)) if namespace(matrix.weight) is np else slice(None)
    return Sparse(matrix.source[used], matrix.weight[:, used])


def _both_sides(matrix: Sparse, sign: int) -> Sparse:
    """ρ → Mρ + sign·ρM†, with the slots of the first term first."""
    source, weight = matrix
    same = np.arange(source.shape[1])
    ones = np.ones((1, 1, source.shape[1], source.shape[1]))
    left = Sparse(_places(source[:, :, None], same), _entries(weight[..., None] * ones))
    right = Sparse(_places(same[:, None], source[:, None]), _entries(sign * ones * weight[:, :, None].conj()))
    return beside(left, right)


def _places(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return _entries(np.where((rows >= 0) & (columns >= 0), rows * columns.shape[-1] + columns, -1))


def _entries(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
