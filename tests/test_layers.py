"""Imports point down, and only one folder knows diffrax."""

import ast
import graphlib
import pathlib

import pytest

import diffrax_taylor

PACKAGE = pathlib.Path(diffrax_taylor.__file__).parent
LAYERS = """_jaxpr _graph _compiler _backends _stepping _switches _methods _driver _sweeps _symbolic
_diffrax""".split()
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.glob("*/**/*.py")
}


def imports(module):
    """Each as a tuple of names. Those in the package start from its folders."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (*(module[: -node.level] if node.level else ()), *(node.module or "").split("."))
            base = tuple(filter(None, base))
            yield from (base if base in MODULES else (*base, alias.name) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {name[0] for module in MODULES if module[0] == layer for name in imports(module)}
    assert used and not used & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert ("diffrax" in used) == (layer == "_diffrax")
    assert layer != "_compiler" or "_graph" not in used


def test_every_folder_is_a_layer():
    assert {module[0] for module in MODULES} == set(LAYERS)


def test_no_imports_go_in_a_circle():
    edges = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert len([*graphlib.TopologicalSorter(edges).static_order()]) == len(MODULES)


def test_private_imports_are_in_one_module():
    def is_private(name):
        return name[0] not in LAYERS and any(part.startswith("_") for part in name[1:])

    assert [m for m in MODULES if any(map(is_private, imports(m)))] == [("_diffrax", "private")]
