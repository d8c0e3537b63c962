"""The command. It imports the solver only once it has something to run."""

import contextlib
import dataclasses
import gc
import importlib.metadata
import json as json_format
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxboson.errors import InputError, unknown

app = typer.Typer(
    help="Simulates open networks of transmons and resonators, and tunes their pulses.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _option(text: str) -> Any:
    return typer.Option(help=text, show_default=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxboson {importlib.metadata.version('jaxboson')}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Holds the options that stand before a command."""


@app.command()
def run(
    file: Annotated[Path, typer.Argument(help="The experiment, in TOML.")],
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")] = False,
    out: Annotated[Path | None, _option("Save the result as .npz.")] = None,
    plot: Annotated[Path | None, _option("Save a figure.")] = None,
    tuned: Annotated[Path | None, _option("Write the tuned or fitted experiment.")] = None,
    checkpoint: Annotated[
        Path | None,
        _option("Where a long run saves its progress; OUT.checkpoint with --out."),
    ] = None,
    distributed: Annotated[bool, typer.Option("--distributed", help="Join other hosts under Slurm or MPI.")] = False,
    coordinator: Annotated[str | None, _option("Join other hosts by hand, at this HOST:PORT.")] = None,
    processes: Annotated[int | None, _option("How many processes join.")] = None,
    rank: Annotated[int | None, _option("This process's number, from 0.")] = None,
) -> None:
    """Run an experiment file."""
    with _never_collected():
        from jaxboson import files
        from jaxboson.experiment import load
        from jaxboson.files import is_writer
        from jaxboson.fitting.fit import file_of
        from jaxboson.planning.hosts import join_hosts
        from jaxboson.results.result import figure_format
        from jaxboson.tasks.question import question

    with _refusals(), _chatter_to_stderr():
        if distributed or (coordinator, processes, rank) != (None, None, None):
            join_hosts(coordinator, processes, rank)
        experiment = given = load(file)
        if tuned and not (experiment.optimize or experiment.fit):
            raise InputError(f"{file}: --tuned needs an [optimize] or a [fit] table; add one, or drop the flag")
        outputs = [path for path in (out, plot, tuned, checkpoint) if path]
        inputs = {file.resolve(), experiment.fit and file_of(experiment.fit)}
        if len(inputs | {path.resolve() for path in outputs}) < len(inputs) + len(outputs):
            raise InputError("the experiment and its outputs must be different files; nothing was overwritten")
        for path in outputs if is_writer() else []:
            files.check_writable(path)
        if plot:
            figure_format(plot)
        if (plot or not json) and not experiment.sweep:
            experiment = dataclasses.replace(experiment, task=question(experiment.task).explained())
        scratch = Path(f"{out}.checkpoint") if out and not checkpoint else None
        try:
            result = experiment.run(checkpoint or scratch)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
    if not is_writer():
        return
    with _even_if_unread():
        print(json_format.dumps(result.to_dict(), allow_nan=False) if json else result, flush=True)
    with _refusals():
        if out:
            result.save(out)
        if tuned:
            text = result.experiment or ""
            if given.optimize:
                text = dataclasses.replace(given.replace(result.parameters or {}), optimize=None).to_toml()
            files.write(tuned, lambda stream: stream.write(text.encode()))
        if plot:
            result.plot(plot)
        if scratch and result.stop != "interrupted":
            scratch.unlink(missing_ok=True)


@app.command()
def example(name: Annotated[str | None, typer.Argument(help="Leave it out to list them.")] = None) -> None:
    """Print a commented experiment file to start from."""
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    examples = {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.toml"))}
    with _refusals():
        if name is None:
            print("\n".join(f"{key:10} {text.splitlines()[0].lstrip('# ')}" for key, text in examples.items()))
        elif (key := name.lower().removesuffix(".toml")) in examples:
            print(examples[key], end="")
        else:
            raise unknown("example", name, examples)


@app.command()
def devices() -> None:
    """Print the back end, the devices, their memory and the precision."""
    import jax

    from jaxboson.planning.machine import free_memory, precision

    print(f"back end: {jax.default_backend()} (JAX {jax.__version__})")
    for device in jax.local_devices():
        print(f"device {device.id}: {device.device_kind}, {free_memory(device) / 1e9:.1f} GB of memory free")
    print(f"precision: {precision(None)}")


@contextlib.contextmanager
def _never_collected() -> Iterator[None]:
    """For imports, whose objects live to the end: searching them for garbage takes a tenth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def _refusals() -> Iterator[None]:
    """Bad input ends with its message and status 2, and a warning takes one line."""
    if hasattr(sys.stdout, "reconfigure"):  # a console that lacks ⟨ or κ must not lose the result
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            yield
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None


@contextlib.contextmanager
def _even_if_unread() -> Iterator[None]:
    """A reader that leaves early, as `head` does, must not cost the files that are still to be written."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Python flushes once more as it ends


@contextlib.contextmanager
def _chatter_to_stderr() -> Iterator[None]:
    """The collectives' native code prints to standard output, which must hold the result alone."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
