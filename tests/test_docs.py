"""The manual's commands and snippets run, and the manual builds."""

import shlex

import pytest

from tests.manual import blocks
from tests.support import ROOT, run, run_fvi, run_python

pytestmark = pytest.mark.petsc

PAGES = ["tutorial", "problems", "methods", "results", "checkpoints", "architecture"]
PAGES += ["linear-control", "control-accuracy", "integral-equations", "h1", "comparing"]
PAGES += ["embedding"]
FILES = [ROOT / "README.md", *(ROOT / "docs" / f"{page}.md" for page in PAGES)]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_snippets(file, tmp_path):
    code = "\n".join(blocks(file, "python"))
    done = run("-W", "error::RuntimeWarning", "-c", code, cwd=tmp_path)
    assert code
    assert done.returncode == 0, done.stderr


# `./run test` is left out, since it is what runs this.
COMMANDS = {
    tuple(shlex.split(line, comments=True))
    for file in FILES
    for block in blocks(file, "sh")
    for line in block.splitlines()
} - {("./run", "test")}


@pytest.mark.parametrize("command", sorted(COMMANDS), ids=" ".join)
def test_commands(command, tmp_path):
    script, *arguments = command
    ranks = 1
    if arguments[0] == "-n":
        ranks, arguments = int(arguments[1]), arguments[2:]
    (tmp_path / "controls").symlink_to(ROOT / "controls")
    done = run_fvi(*arguments, ranks=ranks, cwd=tmp_path)
    assert script == "./run"
    assert done.returncode == 0, done.stderr


def test_the_manual_builds_strictly(tmp_path):
    done = run("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "Projection" in (tmp_path / "api" / "index.html").read_text("utf-8")


def test_import_loads_nothing_heavy():
    done = run_python("import sys, fvi; print(*{name.split('.')[0] for name in sys.modules})")
    heavy = {"dolfinx", "matplotlib", "meshio", "mpi4py", "numba", "petsc4py", "piqp", "scipy"}
    assert "numpy" in done.stdout.split()
    assert not heavy & set(done.stdout.split())
