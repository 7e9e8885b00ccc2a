"""The examples of the pages on the command line and on problem files."""

import re
import shlex

import pytest

import fvi
from fvi.files.expressions import FUNCTIONS
from tests.conftest import has_full_stack
from tests.manual import blocks
from tests.support import ROOT

DOCS = ROOT / "docs"


@pytest.mark.parametrize("block", blocks(DOCS / "command-line.md", "sh"), ids=["values", "start"])
def test_the_commands_work(command, tmp_path, block):
    for line in block.replace("out/", f"{tmp_path}/").splitlines():
        if "duct" not in line or has_full_stack():
            done = command(*shlex.split(line)[1:])
            assert done.returncode == 0, (line, done.stderr)


@pytest.mark.parametrize("index", [0, pytest.param(1, marks=pytest.mark.petsc)])
def test_the_files_solve(tmp_path, index):
    (tmp_path / "example.toml").write_text(
        blocks(DOCS / "problem-files.md", "toml")[index], "utf-8"
    )
    assert fvi.solve(fvi.load(tmp_path / "example.toml")).converged


def test_every_function_is_listed():
    words = set(re.findall(r"\w+", (DOCS / "problem-files.md").read_text("utf-8")))
    assert {name for name in FUNCTIONS if not re.match("a(rc)?(sin|cos|tan)", name)} <= words
