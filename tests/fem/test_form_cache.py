"""Forms compile after any interruption, and whatever state their cache is in."""

import gc
import logging
import os
import shutil
import signal
import sysconfig
import time
import weakref
from pathlib import Path

import numpy as np
import pytest

import fvi
from fvi.fem.spaces import assembly, form_cache
from fvi.linalg import Comm
from tests import support

pytestmark = pytest.mark.petsc

JOB = """
import fvi, ufl
from fvi.fem.spaces import assembly
from fvi.linalg import Comm
mesh = fvi.fem.Domain.interval(0, 3, 2).mesh
print(assembly.scalar(Comm.world(), ufl.SpatialCoordinate(mesh)[0] ** 2 * ufl.dx))
"""


@pytest.fixture
def options(shared_path, monkeypatch):
    """Sets an option as a user may. The cache starts empty."""
    from dolfinx import jit

    def set_option(name, value):
        monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, name, (value, ""))

    set_option("cache_dir", shared_path / "fenics")
    monkeypatch.setattr(form_cache, "_unpublished", {})
    yield set_option
    for folder in form_cache._unpublished.values():
        folder.cleanup()


@pytest.fixture
def builds(monkeypatch):
    """A list that grows with each call of the C compiler."""
    import cffi

    calls, compile_ = [], cffi.FFI.compile

    def counted(self, **options):
        calls.append(options["tmpdir"])
        return compile_(self, **options)

    monkeypatch.setattr(cffi.FFI, "compile", counted)
    return calls


def square():
    import ufl

    mesh = fvi.fem.Domain.interval(0, 3, 2).mesh
    return mesh, ufl.SpatialCoordinate(mesh)[0] ** 2


def integrate():
    import ufl

    assert assembly.scalar(Comm.world(), square()[1] * ufl.dx) == pytest.approx(9)


def test_a_job_neither_waits_for_another_nor_suffers_from_its_death(shared_path, options, builds):
    compiler, started = shared_path / "cc", shared_path / "started"
    compiler.write_text(f"#!/bin/sh\ntouch '{started}'\nsleep 100\n")
    compiler.chmod(0o755)
    env = {"CC": str(compiler), "XDG_CACHE_HOME": str(shared_path), "TMPDIR": str(shared_path)}
    other = support.start("-c", JOB, env=env)
    try:
        while not started.exists():
            assert other.poll() is None, other.stderr.read()
            time.sleep(0.05)
        integrate()
        assert other.poll() is None
    finally:
        os.killpg(other.pid, signal.SIGKILL)
        support.finish(other)
    integrate()
    assert len(builds) == 1


def test_compiling_keeps_no_mesh(options, builds):
    import ufl

    mesh = fvi.fem.Domain.interval(0, 3, 2).mesh
    x, kept = ufl.SpatialCoordinate(mesh)[0], weakref.ref(mesh.ufl_domain())
    assembly.scalar(Comm.world(), x**2 * ufl.dx)
    del mesh, x
    gc.collect()
    assert (len(builds), kept()) == (1, None)


@pytest.mark.parallel
def test_ctrl_c_leaves_no_trace(shared_path, options, monkeypatch):
    import cffi

    folders, handlers = [], list(logging.getLogger().handlers)

    def interrupt(self, tmpdir, **options):
        folders.append(tmpdir)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cffi.FFI, "compile", interrupt)
        with pytest.raises(KeyboardInterrupt):
            integrate()
    assert logging.getLogger().handlers == handlers
    assert [folder.exists() for folder in folders] == [False] * (Comm.world().rank == 0)
    assert not list(shared_path.iterdir())


def test_damage_and_stale_locks_are_passed_over(shared_path, options, builds):
    integrate()
    (library,) = shared_path.rglob("*" + sysconfig.get_config_var("EXT_SUFFIX"))
    lock = shared_path / "fenics" / (library.name.partition(".")[0] + ".c")
    lock.touch()  # What an interrupted DOLFINx leaves, and a running one needs.
    half = library.read_bytes()[:2000]
    library.unlink()  # This process has it mapped.
    library.write_bytes(half)
    integrate()
    integrate()
    assert len(builds) == 2
    assert sorted((shared_path / "fenics").iterdir()) == [lock.with_name("fvi"), lock]


def test_the_users_options_apply(shared_path, options, builds):
    integrate()
    options("cffi_extra_compile_args", ["-fno-such-option"])
    with pytest.raises(fvi.InputError, match=r"cannot be compiled.*C compiler"):
        integrate()


def test_without_a_temporary_folder_it_builds_beside_the_cache(shared_path, options, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(shared_path / "missing"))
    integrate()
    assert len(list((shared_path / "fenics/fvi").iterdir())) == 1


@pytest.mark.parallel
def test_an_expression_compiles_once_without_a_cache(options, builds):
    from dolfinx import fem

    options("cache_dir", Path(os.devnull, "fenics"))
    mesh, expression = square()
    space = fem.functionspace(mesh, ("P", 1))
    for _ in range(2):
        values = assembly.nodal_values(space, expression, "f")
        np.testing.assert_allclose(np.sort(Comm.world().concatenate(values)), [0, 2.25, 9])
    assert len(builds) == 1


@pytest.mark.parallel
def test_rank_0_compiles_for_all_and_its_failure_reaches_all(options, builds, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CC", shutil.which("false"))
        with pytest.raises(fvi.InputError, match="cannot be compiled"):
            integrate()
    builds.clear()
    integrate()
    assert len(builds) == (Comm.world().rank == 0)
