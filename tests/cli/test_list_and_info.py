import json

import numpy as np
import pytest

import fvi
from tests.support import run_fvi


@pytest.mark.parametrize("name", ["solve", "compare", "refine", "weak-strong", "list", "info"])
def test_every_command_has_help(command, name):
    assert name in command("--help").stdout
    done = command(name, "--help")
    assert done.returncode == 0
    assert done.stdout.startswith(f"usage: fvi {name} ")


def test_list_shows_problems_and_methods_with_their_claims(command):
    listed, text = command.json("list"), command("list").stdout
    assert [problem["name"] for problem in listed["problems"]] == fvi.catalog.names()
    for method in listed["methods"]:
        assert all(method[claim] for claim in ("source", "assumptions", "convergence")), method
        assert f"\n  {method['name']}\n" in text
    assert "rocket-car" not in command("list", "methods").stdout


def test_list_describes_each_entry(command):
    for group in command.json("list").values():
        for entry in group:
            text = command("list", entry["name"]).stdout
            assert all(f"\n  {parameter} " in text for parameter in entry["parameters"])
            assert " at 0x" not in text
    assert command.json("list", "inertial-hyperplane")["parameters"]["inertia"] == 0.2


def test_a_control_method_is_known_before_any_problem_is_built():
    done = run_fvi("solve", "rocket-car", "--method", "interior-point", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["method"] == "interior-point"


def test_info_names_the_versions(command):
    assert command.json("info")["numpy"] == np.__version__
    assert command("--version").stdout == f"fvi {fvi.__version__}\n"


@pytest.mark.petsc
def test_info_on_two_ranks_speaks_once():
    facts = json.loads(run_fvi("info", "--json", ranks=2).stdout)
    assert (facts["backend"], facts["ranks"], facts["pde_problems"]) == ("petsc", 2, "available")


def test_info_says_what_is_missing():
    facts = json.loads(run_fvi("info", "--json", env={"FVI_BACKEND": "numpy"}).stdout)
    assert (facts["backend"], facts["dolfinx"]) == ("numpy", None)
    assert "fenicsx" in facts["pde_problems"]
