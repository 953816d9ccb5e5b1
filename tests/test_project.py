"""The docs' examples run, and the package is built as the architecture page says."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import ceed_pp as cp
from ceed_pp.analysis.risk_sampling import RiskRun
from ceed_pp.cli.arguments import ALGORITHM_NAMES
from ceed_pp.cli.main import main
from ceed_pp.options import DispatchOptions, Options
from ceed_pp.search.algorithms import ALGORITHMS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "networks" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = sorted((ROOT / "ceed_pp").rglob("*.py"))


def read(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in read(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A CSV block is saved under the last file name that the text before it mentions."""
    monkeypatch.chdir(tmp_path)
    text, names = read(page), {}
    for block in re.finditer(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        language, code = block.groups()
        if language == "csv":
            Path(re.findall(r"`(\w+\.csv)`", text[: block.start()])[-1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "console":
            for line in code.splitlines():
                assert main(shlex.split(line.removeprefix("$ ceed-pp "))) == 0
    pyplot.close("all")
    assert names["cp"] is cp


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def imported_layers(module):
    for node in ast.walk(ast.parse(read(module))):
        if isinstance(node, ast.ImportFrom) and node.module == "ceed_pp":
            yield from (alias.name for alias in node.names if not alias.name.startswith("__"))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("ceed_pp."):
            yield node.module.split(".")[1]


def test_imports_follow_the_layers():
    rows = re.findall(r"^\| (`.*?) \|", read(ROOT / "docs" / "architecture.md"), re.MULTILINE)
    layers = re.findall(r"`(\w+)`", " ".join(rows))
    for module in MODULES:
        layer = module.relative_to(ROOT / "ceed_pp").parts[0].removesuffix(".py")
        if not layer.startswith("__"):
            assert set(imported_layers(module)) <= set(layers[: layers.index(layer) + 1]), module


def test_the_options_are_the_same_wherever_they_are_listed():
    parameters = inspect.signature(cp.dispatch).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    assert defaults == vars(Options())
    assert defaults.keys() == DispatchOptions.__optional_keys__
    assert all(name in ALGORITHM_NAMES and name in cp.dispatch.__doc__ for name in ALGORITHMS)


def test_the_command_samples_risk_with_the_librarys_defaults():
    ours, theirs = (inspect.signature(each).parameters for each in (RiskRun, cp.wind_risk))
    shared = ours.keys() & theirs.keys() - {"net", "samples"}
    assert len(shared) == 6
    assert {name: ours[name].default for name in shared} == {
        name: theirs[name].default for name in shared
    }


def test_one_module_touches_pandapowers_private_fields():
    assert [
        module.name
        for module in MODULES
        if re.search(r"\._(ppc|pd2ppc|options\[|is_elements)", read(module))
    ] == ["adapter.py"]


def test_every_public_name_exists():
    assert all(getattr(cp, name) for name in cp.__all__)
    assert not hasattr(cp, "nothing")
