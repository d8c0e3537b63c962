"""Reading and writing files safely: any usual encoding in, and all or nothing out."""

import codecs
import contextlib
import json
import os
import signal
import threading
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import jax
import numpy as np

from jaxboson.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: PathLike, limit: int) -> str:
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}; check the path") from None
    if len(raw) > limit:
        raise InputError(f"the file is larger than the limit of {limit // 10**6} MB")
    marked = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)]
    unmarked_wide = ["utf-16-be" if raw[:1] == b"\0" else "utf-16-le"] * (b"\0" in raw[:8])
    for encoding in marked[:1] or unmarked_wide or ("utf-8", "cp1252"):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text.rstrip("\0"):
            return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("the file is not text; save it as UTF-8")


def check_writable(path: PathLike) -> None:
    """Fails now, and not after the run."""
    target = Path(path).expanduser()
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: it is a folder or is read-only; choose another path")
    _write(target, lambda file: None, keep=False)


def write(path: PathLike, writer: Callable[[IO[bytes]], Any]) -> None:
    """Whoever reads the path sees the old file or the whole new one."""
    check_writable(path)
    _write(Path(path).expanduser(), writer, keep=True)


def _write(path: Path, writer: Callable[[IO[bytes]], Any], keep: bool) -> None:
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with _termination_put_off(), draft.open("xb") as file:
            try:
                writer(file)
                file.flush()
                os.fsync(file.fileno())
                file.close()
                if keep:
                    draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None


@contextlib.contextmanager
def _termination_put_off() -> Iterator[None]:
    """SIGTERM ends a batch job at once, which within a write would leave its draft behind."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    caught: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if caught:
            signal.raise_signal(signal.SIGTERM)


def write_archive(path: PathLike, kind: str, version: int, content: Mapping[str, Any]) -> None:
    """An .npz with no pickle: arrays under their own names, and the rest as JSON under "jaxboson"."""
    arrays: dict[str, Any] = {}

    def stow(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray | complex):
            arrays[name] = np.asarray(value)
            return {"array": name}
        if isinstance(value, Mapping):
            return {"table": {key: stow(v, f"{name}/{k}" if name else key) for k, (key, v) in enumerate(value.items())}}
        return value

    header = json.dumps({"kind": kind, "format": version, "content": stow(content, "")})
    write(path, lambda file: np.savez(file, allow_pickle=False, jaxboson=np.array(header), **arrays))


def read_archive(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    def fetch(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        return archive[value["array"]] if "array" in value else {k: fetch(v) for k, v in value["table"].items()}

    try:
        with (
            Path(path).expanduser().open("rb") as file,
            np.lib.npyio.NpzFile(file, allow_pickle=False) as archive,
        ):
            header = json.loads(str(archive["jaxboson"]))
            found = header["kind"]
            newer = header["format"] > version
            content = fetch(header["content"]) if found == kind and not newer else {}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is cut off or damaged, or is not a jaxboson {kind}; make it again") from None
    if found != kind:
        raise InputError(f"{path} is a jaxboson {found}, not a {kind}; choose another path")
    if newer:
        raise InputError(
            f"{path} has format {header['format']}, newer than this jaxboson's {version}; upgrade jaxboson"
        )
    return content


def is_writer() -> bool:
    """Of several processes that share a job, the first writes its files."""
    return jax.process_index() == 0
