"""Whatever has happened to the cache, a kernel gives the right value."""

import errno
import importlib
import os
import resource
import signal
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from fvi.linalg import kernel_cache

SOURCES = {
    "inner": "@kernel\ndef factor():\n    return 2\n",
    "outer": "from own.inner import factor\n@kernel\ndef scaled(x):\n    return factor() * x\n",
}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache for a package `own` of two kernels."""
    (tmp_path / "own").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / f"own/{name}.py").write_text(f"from fvi.linalg.jit import kernel\n{source}")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    numba.core.config.reload_config()
    yield tmp_path / "cache"
    forget()
    monkeypatch.undo()
    numba.core.config.reload_config()


def forget():
    for name in ("own", "own.inner", "own.outer"):
        sys.modules.pop(name, None)


def new_job():
    """The kernel as a new process finds it."""
    forget()
    return importlib.import_module("own.outer").scaled


def is_warm(*arguments):
    scaled = new_job()
    assert [scaled(x) for x in arguments] == [2 * x for x in arguments]
    return not scaled.stats.cache_misses


def test_two_cold_jobs_keep_each_others_signatures(cache, monkeypatch):
    first, second, publish = new_job(), new_job(), kernel_cache.publish

    def overtaken(path, content):
        if "scaled" in path.name:
            monkeypatch.setattr(kernel_cache, "publish", publish)
            assert second(1.25) == 2.5
        return publish(path, content)

    monkeypatch.setattr(kernel_cache, "publish", overtaken)
    assert first(3) == 6
    assert is_warm(3, 1.25)


def test_damaged_entries_are_replaced(cache):
    assert not is_warm(3, 1.25)
    one, other = cache.rglob("*scaled*")
    sound = one.read_bytes()
    flipped = np.frombuffer(sound, np.uint8) ^ (np.arange(len(sound)) == len(sound) // 2)
    for content in (b"", sound[:-1], flipped.tobytes(), other.read_bytes()):
        one.write_bytes(content)
        assert not is_warm(3, 1.25)
    assert is_warm(3, 1.25)


def test_a_full_cache_neither_ends_the_call_nor_revives_old_code(cache):
    assert not is_warm(3)
    inner = cache.parent / "own/inner.py"
    inner.write_text(inner.read_text().replace("2", "5"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    scaled = new_job()
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        value = scaled(3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert value == new_job()(3) == 15
    assert {file.suffix for file in cache.glob("*/*")} == {".kernel"}


def test_a_read_only_cache_is_still_read(cache, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    assert not is_warm(3)
    monkeypatch.setattr(os, "access", lambda *_: False)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert is_warm(3)
    assert not is_warm(1.25)


def test_an_interrupted_write_leaves_nothing(cache, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupt)
        with pytest.raises(KeyboardInterrupt):
            new_job()(3)
    assert not list(cache.glob("*/*"))


def test_ctrl_c_inside_llvm_is_raised_once_the_kernel_is_whole(cache, monkeypatch):
    engine = numba.core.registry.cpu_target.target_context.codegen()._engine._ee
    notify = engine._object_cache_notify

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        notify(*arguments)

    new_job()(1.25)  # Numba compiles helpers of its own on first use.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(engine, "_object_cache_notify", interrupted)
            with pytest.raises(KeyboardInterrupt):
                new_job()(3)
    finally:
        assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert is_warm(3)
