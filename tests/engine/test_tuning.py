"""Each fitted number can be fitted again: the code reads it, and only when it runs."""

import ast
from pathlib import Path

from napari_convinv import tuning


def reads(node, is_running=False):
    """Each ``tuning.NAME`` below `node`, and whether it is in the body of a function."""
    if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "tuning":
        yield node.attr, is_running
    if isinstance(node, ast.ImportFrom) and node.module == tuning.__name__:
        yield from ((alias.name, False) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        in_body = isinstance(node, ast.FunctionDef) and child in node.body
        yield from reads(child, is_running or in_body)


def test_every_number_is_read_and_none_at_import():
    files = Path(tuning.__file__).parent.rglob("*.py")
    found = {read for path in files for read in reads(ast.parse(path.read_text("utf-8")))}
    numbers = {(name, True) for name in vars(tuning) if name.isupper()}
    assert {read for read in found if read[0].isupper()} == numbers
