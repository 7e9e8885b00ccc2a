"""Imports go one way and names stay in their module, as docs/architecture.md says."""

import ast
import re
from collections import Counter

from tests.support import ROOT


def layers():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Decisions")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    return {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}


def imported_parts(file):
    tree = ast.parse(file.read_text("utf-8"))
    tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_part_imports_from_a_later_row():
    layer, upward = layers(), []
    for file in (ROOT / "fvi").rglob("*.py"):
        part = file.relative_to(ROOT / "fvi").parts[0].removesuffix(".py")
        for name in imported_parts(file) if not part.startswith("__") else ():
            package, other, *_ = *name.split("."), "__version__"
            if package == "fvi" and other != "__version__" and layer[other] > layer[part]:
                upward.append(f"{file.relative_to(ROOT)} imports {name}")
    assert not upward


def modules():
    return {file: ast.parse(file.read_text("utf-8")) for file in (ROOT / "fvi").rglob("*.py")}


def underscore_names(tree):
    """The names that a module defines, and those that it takes from other objects or modules."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("self", "super()"):
            defined.add(node.attr)
        elif isinstance(node, ast.Attribute):
            used.add(node.attr)
    return defined, {name for name in used if re.fullmatch(r"_[a-zA-Z]\w*", name)}


def test_no_module_uses_anothers_underscore_names():
    # DOLFINx and Numba have no other way; a named tuple's is public.
    foreign = {"_cpp_object", "_cache", "_replace"}
    for file, tree in modules().items():
        defined, used = underscore_names(tree)
        assert not used - defined - foreign, file


def test_only_public_classes_share_a_name():
    nodes = (node for tree in modules().values() for node in tree.body)
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    shared = {name for name, count in counts.items() if count > 1}
    assert shared == {"L2", "Extragradient", "ForwardBackwardForward"}
