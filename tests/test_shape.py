"""The shape of the package, as docs/architecture.md states it. import-linter checks the layers."""

import ast
import graphlib
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import bayeswass

ROOT = Path(bayeswass.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in ROOT.rglob("*.py")
}


def run_time_nodes(node):
    """All but those under ``if TYPE_CHECKING``."""
    yield node
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from run_time_nodes(child)


def imports(module):
    """Pairs of a module of the package and a name taken from it, wherever the import stands."""
    for node in run_time_nodes(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for name in (alias.name for alias in node.names):
                options = f"{source}.{name}", f"{source}.{name}.__init__", source
                found = [m for m in (*options, f"{source}.__init__") if m in TREES]
                if found:
                    yield found[0], name


def folder(module):
    return module.split(".")[1]


def private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {source for source, _ in imports(module)} for module in TREES}
    assert "bayeswass.symbolic.model" in graph["bayeswass.models.wasserstein_gp"]
    graphlib.TopologicalSorter(graph).prepare()


def test_no_folder_imports_what_is_private_to_another():
    for module in TREES:
        for source, name in imports(module):
            if folder(source) != folder(module):
                assert not any(map(private, [name, *source.split(".")])), (module, source, name)


def test_no_folder_uses_a_private_member_of_another():
    defined, used = defaultdict(set), defaultdict(set)
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[folder(module)].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[folder(module)].add(node.id)
            elif isinstance(node, ast.Constant):  # Names in __slots__.
                defined[folder(module)].add(node.value)
            elif isinstance(node, ast.Attribute) and private(node.attr):
                (defined if isinstance(node.ctx, ast.Store) else used)[folder(module)].add(
                    node.attr
                )
    foreign = {
        "_replace",
        "_asdict",
        "_fields",
        "_make",
        "_cache_file",
    }  # NamedTuple's, and Numba's.
    for name, members in used.items():
        assert members <= defined[name] | foreign, name


def test_no_class_is_made_by_new_from_outside():
    calls = [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and node.attr == "__new__"
    ]
    immutable = ("bayeswass.distributions.", "bayeswass.support.messages")
    assert not [call for call in calls if not call[0].startswith(immutable)]
