"""An install has every package that fvi imports, and not only by another package's grace."""

import ast
import re
import sys
import tomllib

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]

#: The modules that are not named like their distribution.
DISTRIBUTIONS = {
    "basix": "fenics-basix",
    "dolfinx": "dolfinx-solver-real",
    "ffcx": "fenics-ffcx",
    "petsc4py": "dolfinx-solver-real",
    "ufl": "fenics-ufl",
}

LATE_IMPORTS = ("lazy_module", "import_module")


def names(requirements):
    return {re.match(r"[\w.-]+", line)[0].lower() for line in requirements}


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(LATE_IMPORTS):
            yield from (name.value for name in node.args if isinstance(name, ast.Constant))


def test_every_imported_package_is_declared():
    core = names(PROJECT["dependencies"])
    extras = PROJECT["optional-dependencies"]
    full = core.union(*(names(lines) for extra, lines in extras.items() if extra != "dev"))
    missing = []
    for file in (ROOT / "fvi").rglob("*.py"):
        # Only these may need an extra. The last imports UFL only once DOLFINx is loaded.
        part = file.relative_to(ROOT / "fvi").parts[0]
        declared = full if part in ("fem", "linalg") or file.name == "following.py" else core
        for module in {name.partition(".")[0] for name in imported_modules(file)}:
            is_ours = module == "fvi" or module in sys.stdlib_module_names
            if not is_ours and DISTRIBUTIONS.get(module, module.lower()) not in declared:
                missing.append(f"{file.relative_to(ROOT)} imports {module}")
    assert not missing


def test_every_declared_package_is_pinned():
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pinned = names(line for line in lines if not line.startswith("#"))
    for requirements in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        assert not names(requirements) - pinned
