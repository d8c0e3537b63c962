"""A folder of compiled programs, so that a new process need not compile them again.

It lies in the user's cache folder, or where the variable `JAXBOSON_CACHE` says; "off" there turns it off. A program
is machine code, so the folder is used only if no other user can write to it. Nothing that goes wrong here stops a run.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import uuid
from pathlib import Path

import jax
import jaxlib
import platformdirs

MAX_BYTES = 500 * 10**6
"""Past this, the programs that were used least recently are deleted."""
_SUFFIX = ".program"
_DIGEST_BYTES = hashlib.sha256().digest_size


def is_on() -> bool:
    return os.environ.get("JAXBOSON_CACHE", "").strip().lower() != "off"


def read(key: str) -> bytes | None:
    """What was written under this key, if it is there and whole."""
    try:
        path = _path(key)
        stored = path.read_bytes()
    except OSError:
        return None
    digest = stored[:_DIGEST_BYTES]
    content = stored[_DIGEST_BYTES:]
    if digest != _digest(path, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # marks it as recently used
    return content


def write(key: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path = _path(key)
        # Another process must never see half of a program.
        draft = path.with_stem(uuid.uuid4().hex)
        try:
            draft.touch(mode=0o600)
            draft.write_bytes(_digest(path, content) + content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _evict(path.parent)


def _digest(path: Path, content: bytes) -> bytes:
    """It covers the name too, so a program that has been copied over another is not taken for it."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _path(key: str) -> Path:
    name = hashlib.sha256(f"{_build()}\n{key}".encode()).hexdigest()
    return _private_folder() / f"{name}{_SUFFIX}"


def _private_folder() -> Path:
    chosen = os.environ.get("JAXBOSON_CACHE")
    try:
        parent = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxboson")
    except RuntimeError as error:
        raise FileNotFoundError("this user has no home folder") from error
    folder = parent / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if sys.platform != "win32":  # where a user's cache folder is private already
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            raise PermissionError(f"other users can write to {folder}")
    return folder


def _evict(folder: Path) -> None:
    statuses = {path: path.stat() for path in folder.glob(f"*{_SUFFIX}")}
    newest_first = sorted(statuses, key=lambda path: -statuses[path].st_mtime)
    total = 0
    for path in newest_first:
        total += statuses[path].st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)


@functools.cache
def _build() -> str:
    """All that a program depends on beside its own key. One home folder may serve machines of several kinds."""
    device = jax.local_devices()[0]
    versions = [sys.version, jax.__version__, jaxlib.__version__, device.client.platform_version, _source()]
    hardware = [platform.machine(), _processor(), device.device_kind, os.cpu_count()]
    return repr([versions, hardware, os.environ.get("XLA_FLAGS")])


def _source() -> str:
    """Stands for the package's version, which an edit in a clone does not change."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _processor() -> str:
    """Its model, and on Linux the instructions that it has."""
    try:
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        return platform.processor()
    lines = first_core.splitlines()
    return "\n".join(line for line in lines if line.startswith(("model name", "flags", "Features", "CPU part")))
