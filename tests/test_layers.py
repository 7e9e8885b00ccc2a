"""Imports go one way, as docs/architecture.md says."""

import ast
import re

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
