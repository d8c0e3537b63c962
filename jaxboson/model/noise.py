"""Slow noise: a Gaussian process on a mode's frequency or flux."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from jaxboson import trees
from jaxboson.errors import InputError, brief
from jaxboson.model.envelopes.functions import sampler
from jaxboson.model.inputs import checks
from jaxboson.numerics import Array, join, namespace, stack
from jaxboson.trees import Number, assign, is_traced, pytree

_BAND = (1e-9, 0.1)
_LEGENDRE = np.polynomial.legendre.leggauss(12)
NODES = (1 + _LEGENDRE[0]) / 2
WEIGHTS = _LEGENDRE[1] / 2
"""Gauss's rule on a panel from 0 to 1."""
_DECADES = 12
"""The panels for the frequencies that are slow beside the run."""


@pytree
class Noise:
    """Slow Gaussian noise of mean 0 on a mode's frequency or flux. Every result is the mean over it.

    Sizes are in GHz for a detuning, and in flux quanta for a flux. Processes are independent of each other.

    Args:
        mode: The name of the mode that it acts on.
        kind: "detuning" for noise on the frequency, or "flux" for noise on the flux through a circuit.
        name: The name by which a gate's budget and paths such as "drift.static" refer to it.
        static: The r.m.s. of a part that is constant within one shot of the experiment, and differs between shots.
        pink: The size A of 1/f noise, whose one-sided spectrum is A²/f.
        band: The lowest and the highest frequency of the spectrum, in GHz. By default 1 Hz and 100 MHz.
        spectrum: Any other one-sided spectrum over the band, as a function of an array of frequencies in GHz. Its
            integral is the variance. It may have lines and steps. A line narrower than 1e-5 of its frequency is only
            found if that frequency has three digits, as 50 Hz has; give any other a `Noise` with a narrow band.

    Examples:
        A static spread σ makes a Ramsey signal decay as exp(−(2πσt)²/2).

        >>> qubit = jb.Network([jb.Mode("q", 5.0, levels=2)], noise=[jb.Noise("q", static=1e-3)])
        >>> ramsey = jb.Expect("sx(q)", state={"q": "+"}, frame="rotating")
        >>> print(jb.Experiment(qubit, ramsey, duration=100).run().values["sx(q)"].real.round(3))
        [0.821]
    """

    mode: str = trees.static()
    _: KW_ONLY
    kind: str = trees.static(default="detuning")
    name: str | None = trees.static(default=None)
    static: Number = None
    pink: Number = None
    band: Any = None
    spectrum: Callable[[Any], Any] | None = trees.static(default=None)

    @property
    def label(self) -> str:
        """What a message and a budget call it."""
        return self.name or f"{self.mode}.{self.kind} noise"

    def __post_init__(self) -> None:
        at = self.label if self.name is None else checks.name(self.name, "a noise's name")
        checks.name(self.mode, "a noise's mode")
        assign(self, kind=checks.choice(self.kind, f"kind of {at}", ("detuning", "flux")))
        if callable(self.pink) and self.spectrum is None:
            assign(self, pink=None, spectrum=self.pink)
        if self.static is None and self.pink is None and self.spectrum is None:
            raise InputError(f"{at} has no size; give static or pink")
        for key in (key for key in ("static", "pink") if getattr(self, key) is not None):
            assign(self, **{key: checks.frequency(getattr(self, key), f"{at}: {key}", least=0)})
            checks.likely(getattr(self, key), f"{at}: {key}", "GHz" if self.kind == "detuning" else "Φ₀", (0.5, np.inf))
        if self.spectrum is not None and not callable(self.spectrum):
            raise InputError(f"{at}: spectrum must be a function of the frequency, not {brief(self.spectrum)}")
        if self.band is not None:
            self._check_band(at)

    def _check_band(self, at: str) -> None:
        if is_traced(self.band):
            return assign(self, band=stack(self.band)[0] if isinstance(self.band, list | tuple) else self.band)
        band = checks.frequency(self.band, f"{at}: band", positive=True)
        if np.shape(band)[-1:] != (2,) or np.any(band[..., 0] >= band[..., 1]):
            raise InputError(f"{at}: band is empty or is not a pair; give its lowest and then its highest frequency")
        assign(self, band=band)


def is_static(noise: Noise) -> bool:
    return noise.pink is None and noise.spectrum is None


def band_of(noise: Noise) -> tuple[Float[Array, "P 1"], Float[Array, "P 1"]]:
    band = stack([np.array(_BAND) if noise.band is None else noise.band], rank=1)[:, 0]
    return band[:, :1], band[:, 1:]


def density(noise: Noise, f: Float[Array, "P J"]) -> Float[Array, "P J"]:
    """The one-sided spectrum, at frequencies within the band."""
    found = 0 * f if noise.pink is None else stack([noise.pink]) ** 2 / f
    if noise.spectrum is None:
        return found
    return found + own_density(noise, f)


def own_density(noise: Noise, f: Array) -> Array:
    """The user's `spectrum` alone."""
    spectrum: Any = noise.spectrum
    own = spectrum(f) if namespace(f) is not np else sampler(Partial(spectrum))(f)
    if not is_traced(own) and not np.all((np.imag(own) == 0) & (np.real(own) >= 0) & np.isfinite(own)):
        raise InputError(f"{noise.label}: spectrum must be real, finite and not negative over the whole band")
    return own.real


def lines(noise: Noise, edges: Float[Array, "P n"], breaks: np.ndarray) -> tuple[Array, Array]:
    """[P, J] frequencies and their variances, which stand for the spectrum between the first and the last edge.

    They are Gauss's rule in ln f, on the panels between all the edges and the `breaks` that the spectrum needs.
    """
    xp = namespace(edges, noise.band)
    low, high = band_of(noise)
    among = xp.minimum(xp.maximum(breaks[None], edges[:, :1]), edges[:, -1:])
    logs = xp.log(xp.minimum(xp.maximum(xp.sort(join([edges, among]), axis=1), low), high))
    widths = (logs[:, 1:] - logs[:, :-1])[..., None]
    f = xp.exp(logs[:, :-1, None] + widths * NODES).reshape(len(logs), -1)
    f = xp.minimum(xp.maximum(f, low), high)  # the logarithm has rounded them
    return f, (widths * WEIGHTS).reshape(len(f), -1) * f * density(noise, f)


def slow_lines(noise: Noise, duration: Float[Array, "P 1"], cycles: int, breaks: np.ndarray) -> tuple[Array, Array]:
    """The same for all the noise below cycles/duration, with the static part as a first line."""
    static = stack([0.0 if noise.static is None else noise.static]) ** 2
    if is_static(noise):
        return np.zeros((1, 1)), static
    low = namespace(duration, noise.band).minimum(band_of(noise)[0], 1 / duration)
    slow = low * (low * duration) ** -(np.arange(_DECADES) / _DECADES)
    f, variances = lines(noise, join([slow, np.arange(1, cycles + 1) / duration]), breaks)
    return join([np.zeros((1, 1)), f]), join([static, variances])
