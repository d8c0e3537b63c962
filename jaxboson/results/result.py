"""The result of an experiment."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxboson import files
from jaxboson.errors import InputError, warn
from jaxboson.io import stim
from jaxboson.model import checks
from jaxboson.model.network import Network
from jaxboson.numerics import numpy_rules
from jaxboson.planning.machine import is_writer
from jaxboson.results import archive, figures, phase_space
from jaxboson.results.fields import Fields, curves
from jaxboson.results.spectrum import transform
from jaxboson.results.summary import summary
from jaxboson.studies.paths import unit_of
from jaxboson.trees import is_traced, pytree

_IN_JSON = """axes times start fidelity leakage process_fidelity snr flip assignment_error angles budget transfer pauli
conditional_phase swap_angle rates parameters uncertainties correlations chi2 gains offsets
history stop failed residual error levels"""


@pytree
class Result(Fields):
    """What a run gives. A field that the task lacks is None. In a sweep, arrays gain its leading axes.

    Attributes:
        task: Which task it answers: "operator", "expect", "density", "correlate", "response", "gate", "layer",
            "readout", "steady", "entropy", "polynomial" or "fit".
        values: The answer as an array, or as arrays by label, in the shape that the task's own entry gives. For a fit
            it is the fitted curve at each row of `data`.
        times: The times of the values in ns, of shape [times].
        start: A correlation's t₀, in ns.
        slopes: A correlation's rate of change at each time, per ns, over the next 5 ps.
        fidelity: A gate's average fidelity.
        leakage: The population that a gate leaves outside its qubits' levels 0 and 1.
        conditional_phase: For a gate U on two qubits, the phase of U₀₀·U₁₁ over the determinant of its block on 01 and
            10, from −π/2 to 3π/2. It is π for a CZ and 0 for an iSWAP.
        swap_angle: θ, where that gate moves an excitation to the other qubit with the probability sin²θ. The tolerance
            is not checked for these two.
        process_fidelity: The process fidelity of all of a layer's gates together.
        snr: A readout's signal-to-noise ratio.
        flip: The chance that a readout's qubit has left 0, and that it has left 1, of shape [2].
        assignment_error: The chance that a readout reports the wrong state.
        iq: The readout resonator's ⟨a⟩ for the qubit in 0 and in 1, in the frame of the tone, of shape [2, times].
        photons: That resonator's ⟨n⟩, in the same shape. The tolerance is not checked for `iq` and `photons`.
        angles: A gate's virtual Z rotations, as the phase in radians that each adds to |1⟩, of shape [qubits].
        budget: A gate's infidelity by cause. Its "leakage" is that without loss, which `leakage` includes.
            For a layer, each cluster's share of −ln F_process by its modes' names, the largest first.
        transfer: A gate's channel, as the real [d², d²] matrix Tr[P_i 𝓔(P_j)]/d over Pauli strings.
        pauli: The chance of each Pauli error, such as "XI", after a gate. They add up to 1 − `leakage`.
        rates: A layer's Pauli-Lindblad rate λ for each Pauli error, such as "X:q0 Z:q1", the largest first. Those below
            a thousandth of the tolerance are left out.
        modes: A density matrix's modes, each with its levels.
        operator: The whole evolved operator, where it was asked for.
        residual: The name of the method that was used for loss. In a sweep it is the most complete of those used.
        error: The estimated errors, measured as the tolerance is. "step" comes from the time steps, "residual" from the
            method for loss, and "truncation" from the levels left out. Where they apply, "cluster" comes from the
            clusters left out, and "noise" from the mean over noise.
        levels: How many levels of each mode were kept.
        warnings: The messages that the run warned with.
        axes: A sweep's values by path.
        grid: Whether the sweep ran every combination of them.
        failed: True at a sweep's points that gave no finite answer.
        parameters: The tuned or fitted values by path.
        uncertainties: A fit's standard errors by path.
        correlations: The correlation matrix of those errors, of shape [parameters, parameters].
        chi2: A fit's χ² for each degree of freedom, if its data has sigma.
        gains: With `scale`, each observable's gain.
        offsets: With `scale`, each observable's offset.
        data: A fit's columns by title, in GHz and ns. A second experiment's titles start with "2: ", and so on.
        history: The best objective after each step of an optimisation, or a fit's sum of squares, of shape [steps].
        stop: Why that ended. "reached" means an error below a tenth of the tolerance, "converged" that it had stopped
            falling, "steps" that the steps ran out, and "interrupted" that Ctrl-C was pressed.
        model: The model that was run, with the tuned or fitted values.
        experiment: That experiment as a file's text, or as comments where a file cannot hold it.
        version: The version of jaxboson that made the result.

    Examples:
        >>> qubit = jb.Network([jb.Mode("q", 5.0, -0.3, t1=1000)])
        >>> result = jb.Experiment(qubit, jb.Expect("n(q)", state={"q": 1}, times=5), duration=1000).run()
        >>> print(result.times, result.values["n(q)"].shape, sum(result.error.values()) < 1e-4)
        [   0.  250.  500.  750. 1000.] (5,) True
    """

    def to_dict(self) -> dict[str, Any]:
        """The object that `jaxboson run --json` prints. Each value is [re, im]; NaN and infinity are None."""
        found = {key: _plain(getattr(self, key)) for key in _IN_JSON.split() if getattr(self, key) is not None}
        if self.task == "readout":  # they belong to `iq` and `photons`
            del found["times"]
        values = {} if self.values is None else {"values": _plain(self.values, pairs=True)}
        return {"task": self.task, **values, **found, "warnings": list(self.warnings)}

    def save(self, path: files.PathLike) -> None:
        """Writes an .npz file for `load_result`, all at once or not at all.

        Args:
            path: The file to write.
        """
        if is_writer():
            archive.save(self, path)

    def plot(self, path: files.PathLike | None = None) -> Any:
        """Draws the result, and returns the matplotlib figure.

        Args:
            path: A .png, .pdf, .svg, .jpg or .eps file. If it is given, the figure is saved there and not shown.
        """
        figure = figures.figure(jax.device_get(self) if self.error is None else self, detached=path is not None)
        if path is not None and is_writer():
            files.write(path, lambda file: figure.savefig(file, format=figure_format(path), dpi=130))
        return figure

    def spectrum(self, frequencies: Any) -> np.ndarray:
        """The transform ∫ C(t)·exp(2πi f (t − t₀)) dt over the saved times, in ns, of shape [frequencies].

        For a correlation it is twice the real part, the power spectrum. For a response it is the complex
        susceptibility. A mode at 5 GHz shows at f = 5 in ⟨a(t) a†(t₀)⟩, and at f = −5 in ⟨a†(t) a(t₀)⟩.

        Args:
            frequencies: In GHz. Times dt apart cannot tell frequencies 1/dt apart, so give the band
                where the signal is.
        """
        if self.task not in ("correlate", "response") or self.times.shape[-1] < 2:
            raise InputError("a spectrum needs a Correlate result with at least two times")
        delays = self.times - np.asarray(self.start)[..., None]
        check: Any = checks.frequency if isinstance(self.model, Network) else checks.real
        frequencies = np.atleast_1d(check(frequencies, "frequencies"))
        found = transform(delays, np.asarray(self.values), self.slopes, frequencies, isinstance(self.model, Network))
        return found if self.task == "response" else 2 * found.real

    @numpy_rules()
    def wigner(self, x: Any, p: Any) -> Any:
        """The Wigner function of one mode's `Density`, of shape [times, p, x], normalised as QuTiP's is.

        It is that of the levels that were asked for, and warns if those above them could change it by 0.001.

        Args:
            x: The values of the quadrature x = (a + a†)/√2, of shape [x].
            p: The values of the quadrature p, of shape [p].
        """
        if self.task != "density" or len(self.modes) != 1:
            raise InputError("a Wigner function needs a Density result of one mode")
        x, p = (np.ravel(checks.real(axis, key)) for axis, key in ((x, "x"), (p, "p")))
        if not is_traced(self.values):
            (mode, asked), noise = self.modes[0], sum((self.error or {}).values())
            whole = (self.levels or {}).get(mode, asked + 1) <= asked
            warn([] if whole else phase_space.spoilt(np.asarray(self.values), noise))
        return phase_space.wigner(self.values, x, p)

    def to_stim(self, targets: Any = None) -> str:
        """The Pauli errors of a gate or a layer as Stim instructions, to put after the ideal gates.

        Leakage is left out. A layer's errors are independent, each with the probability (1 − exp(−2λ))/2, and a
        negative rate is left out. A gate's exclude each other, so Stim's `detector_error_model` needs
        `approximate_disjoint_errors=True` for them.

        Args:
            targets: Stim's number for each of the gate's qubits, or for each of the layer's modes; 0, 1, … by default.
                For a gate, more groups may follow. For a layer it may be a mapping from the modes' names.
        """
        if self.rates is not None and self.levels and not np.ndim(self.process_fidelity):
            return stim.independent_errors(self.rates, list(self.levels), targets)
        if self.pauli is None or np.ndim(self.leakage):
            raise InputError("to_stim needs what run() gives for one Gate or Layer with channel=True, and not a sweep")
        return stim.instructions(self.pauli, float(self.leakage), targets)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with a variable for each quantity, and named axes with their units."""
        try:
            import xarray
        except ImportError:
            raise InputError('xarray is not installed; run pip install "jaxboson[xarray]"') from None
        report = {"residual": self.residual} | {f"{key}_error": error for key, error in (self.error or {}).items()}
        if self.task == "fit":
            columns = self.data | {f"{label}, fitted": values for label, values in self.values.items()}
            along = {title: "row" + re.sub(r"(?s)^(\d+): .*|.*", r"\1", title, count=1) for title in columns}
            return xarray.Dataset({title: (along[title], column) for title, column in columns.items()}, attrs=report)
        axes = self.axes or {}
        outer = list(axes) if self.grid else ["point"]
        inner = {
            "gate": [],
            "layer": [],
            "polynomial": [],
            "steady": [],
            "readout": [],
            "operator": ["row", "column"],
            "density": ["time", "row", "column"],
        }.get(self.task, ["time"])
        coordinates = {
            path: (
                path if self.grid else "point",
                v if v.ndim == 1 else np.arange(len(v)),
                {"units": unit_of(path, self.model)},
            )
            for path, v in axes.items()
        }
        if self.times is not None:
            rows = np.reshape(self.times, (-1, self.times.shape[-1]))
            shared = np.all(rows == rows[0])
            name, where, times = ("time", "time", rows[0]) if shared else ("t", [*outer, "time"], self.times)
            coordinates[name] = (where, times, {"units": "ns"})
        quantities = (
            curves(self)
            if self.task in ("gate", "layer", "expect", "steady", "readout", "polynomial")
            else {"values": self.values}
        )
        variables = {label: ([*outer, *inner], np.asarray(values)) for label, values in quantities.items()}
        if self.pauli is not None:
            coordinates |= {name: (name, list(self.pauli), {}) for name in ("string", "output", "input")}
            variables["pauli"] = ([*outer, "string"], np.stack(list(self.pauli.values()), -1))
            variables["transfer"] = ([*outer, "output", "input"], np.asarray(self.transfer))
        if self.rates:
            coordinates["string"] = ("string", list(self.rates), {})
            variables["rates"] = ([*outer, "string"], np.stack(list(self.rates.values()), -1))
        if self.task == "readout":
            variables |= {key: ([*outer, "prepared", "time"], np.asarray(vars(self)[key])) for key in ("iq", "photons")}
        return xarray.Dataset(variables, coordinates, report)

    def __repr__(self) -> str:
        one = (
            next(iter(self.values.values()))
            if self.task == "steady"
            else self.process_fidelity
            if self.task == "layer"
            else self.fidelity
        )
        single = np.ndim(one if self.times is None else self.times[..., 0]) == 0
        if is_traced(self) or not (self.axes or (single and (self.task != "operator" or self.values.ndim == 2))):
            return f"Result of a traced or batched {self.task} task, with residual {self.residual!r}"
        return summary(self)


def figure_format(path: files.PathLike) -> str:
    return checks.choice(Path(path).suffix[1:] or "png", "figure format", ("png", "pdf", "svg", "jpg", "jpeg", "eps"))


def _plain(value: Any, pairs: bool = False) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry, pairs) for key, entry in value.items()}
    array = np.asarray(value)
    if pairs or array.dtype.kind == "c":
        array = np.stack([array.real, np.where(np.isnan(array.real), np.nan, array.imag)], -1)
    return (
        np.where(np.isfinite(array), array.astype(object), np.array(None)) if array.dtype.kind == "f" else array
    ).tolist()
