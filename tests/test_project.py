"""The package is built as the architecture page says, and its public names are described."""

import ast
import inspect
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT

import ceed_pp as cp

MODULES = sorted((ROOT / "ceed_pp").rglob("*.py"))
MODULE_NAMED = {
    ".".join(module.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): module
    for module in MODULES
}


def read(path):
    return path.read_text(encoding="utf-8")


def imported_modules(module):
    """Those that it needs at run time."""
    code = re.sub(r"if TYPE_CHECKING:\n(\n?    .*\n)+", "", read(module))
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ceed_pp"):
            for alias in node.names:
                names = (f"{node.module}.{alias.name}", node.module)
                yield next(name for name in names if name in MODULE_NAMED)


def test_imports_follow_the_layers_and_make_no_circle():
    overview = read(ROOT / "docs" / "architecture.md").partition("## Periods")[0]
    rows = re.findall(r"^\| (`.*?) \|", overview, re.MULTILINE)
    layers = ["", *re.findall(r"`(\w+)`", " ".join(rows)), "__main__"]
    graph = {name: set(imported_modules(module)) for name, module in MODULE_NAMED.items()}
    for name, imported in graph.items():
        own, *others = (layers.index([*each.split("."), ""][1]) for each in (name, *imported))
        assert max(others, default=0) <= own, name
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def public_callables():
    things = [getattr(cp, name) for name in cp.__all__ if name != "plots"]
    things += [getattr(cp.plots, name) for name in cp.plots.__all__]
    for thing in things:
        yield thing
        if inspect.isclass(thing) and not hasattr(thing, "agents"):
            methods = inspect.getmembers(thing, inspect.isfunction)
            yield from (
                each for name, each in methods if name[0] != "_" and "ceed" in each.__module__
            )


@pytest.mark.parametrize("thing", public_callables(), ids=lambda thing: thing.__qualname__)
def test_every_public_argument_and_result_is_described(thing):
    described = inspect.getdoc(thing)
    assert described
    if inspect.isfunction(thing) or "Args:" in described:
        signature = inspect.signature(thing)
        for name in signature.parameters.keys() - {"self", "unknown"}:
            assert re.search(rf"^ +{name}: ", described, re.MULTILINE), name
        if signature.return_annotation not in (None, signature.empty) and "Args:" in described:
            assert "Returns:" in described


def test_one_module_touches_pandapowers_private_fields():
    assert [
        module.name
        for module in MODULES
        if re.search(r"\._(ppc|pd2ppc|options\[|is_elements)", read(module))
    ] == ["adapter.py"]


def test_every_public_name_exists():
    assert all(getattr(cp, name) for name in cp.__all__)
    assert not hasattr(cp, "nothing")
