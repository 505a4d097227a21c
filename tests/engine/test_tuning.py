"""Each fitted constant can be fitted again: the code reads it, and only when it runs."""

import ast
from pathlib import Path

import napari_convinv as ci

TREES = [ast.parse(path.read_text("utf-8")) for path in Path(ci.__file__).parent.rglob("*.py")]


def reads(node, is_running=False):
    """Each name that is read below `node`, and whether that is in the body of a function."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load):
        yield node.id, is_running
    for child in ast.iter_child_nodes(node):
        in_body = isinstance(node, ast.FunctionDef) and child in node.body
        yield from reads(child, is_running or in_body)


def test_every_constant_has_one_home_and_is_read_but_never_at_import():
    declared = (node for tree in TREES for node in tree.body if isinstance(node, ast.AnnAssign))
    names = [
        node.target.id for node in declared if ast.unparse(node.annotation).startswith("Fitted")
    ]
    assert len(names) == len(set(names)) > 100
    found = {read for tree in TREES for read in reads(tree) if read[0] in names}
    assert found == {(name, True) for name in names}
