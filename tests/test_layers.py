"""Imports go one way: down the layers, and in no circle within one."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pymanopt_fw

ROOT = Path(pymanopt_fw.__file__).parent
#: From the bottom up.
LAYERS = [
    "geometry",
    "inputs",
    "problems",
    "interior",
    "oracles",
    "steps",
    "solve",
    "optimizers",
    "means",
]


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """For each module, those of the package that it imports, even in a function or for types."""
    paths = {name_of(path): path for path in ROOT.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, name_of(path.with_name("__init__.py")))
                named = (f"{base}.{alias.name}" for alias in node.names)
                found[name] |= {each if each in paths else base for each in named} & paths.keys()
    return found


def test_each_layer_imports_only_from_those_below():
    def layer(name):
        return LAYERS.index(name.split(".")[1]) if "." in name else len(LAYERS)

    pairs = [(name, other) for name, others in imports().items() for other in others]
    assert len(pairs) > 100
    assert [(name, other) for name, other in pairs if layer(other) > layer(name)] == []


def test_no_modules_import_one_another():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_each_folder_of_tests_is_one_of_the_package():
    def folders(root):
        return {path.parent.relative_to(root) for path in root.rglob("*.py")}

    own = folders(Path(__file__).parent)
    assert set(map(Path, LAYERS)) <= own <= folders(ROOT)
