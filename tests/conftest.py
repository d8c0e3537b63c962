import os
import tempfile

os.environ.setdefault("TQDM_DISABLE", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import jax
import pytest

from jaxboson import compiler

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def double():
    """The pure functions follow their caller's precision."""
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that gains an entry for each compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_configure(config):
    """The tests keep out of the user's store of programs. Their workers and subprocesses share one of their own."""
    if "JAXBOSON_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxboson-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXBOSON_CACHE"] = folder.name


@pytest.fixture
def nothing_compiled(monkeypatch):
    """As in a new process, with no store."""
    monkeypatch.setenv("JAXBOSON_CACHE", "off")
    compiler.options(hasty=True)  # which asks the compiler what it takes
    jax.clear_caches()
