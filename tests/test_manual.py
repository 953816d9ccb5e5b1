"""The manual's examples print what it shows, and its references and links are up to date."""

import os
import re

import pytest
from command_reference import command_reference
from manual import agrees, with_fresh_outputs
from matplotlib import pyplot
from support import ROOT

import ceed_pp as cp

PAGES = [ROOT / "README.md", ROOT / "networks" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REWRITES = os.environ.get("REWRITE_MANUAL") == "1"


def read(path):
    return path.read_text(encoding="utf-8")


def check_or_rewrite(page, fresh):
    if REWRITES:
        page.write_text(fresh, encoding="utf-8")
    assert read(page) == fresh, "If the new text is right, run again with REWRITE_MANUAL=1"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(python|console|text title)", read(page))],
    ids=lambda page: page.name,
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    fresh = with_fresh_outputs(read(page), keep_agreeing=not REWRITES)
    pyplot.close("all")
    check_or_rewrite(page, fresh)


def test_the_commands_reference_follows_the_parser():
    page = ROOT / "docs" / "command.md"
    introduction, mark, _ = read(page).partition("<!-- The rest is generated. -->\n")
    check_or_rewrite(page, f"{introduction}{mark}\n{command_reference()}")


def test_the_python_reference_lists_every_public_name():
    listed = re.findall(r"^::: ceed_pp\.(\w+)", read(ROOT / "docs" / "reference.md"), re.MULTILINE)
    assert sorted(listed) == sorted(cp.__all__)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("cost  669.4612", "cost  669.4619"),
        ("G1   9.99  -0.00", "G1  10.00   0.00"),
        ("cost  1,228,892", "cost  1,228,893"),
        ("error 3e-13", "error -1.5e-11"),
        ("100.0 % (line 9)", "100.0 % (line 26)"),
        ("lower bound  0.82 (semidefinite)", "lower bound  0.81 (cone)"),
        ("took 0.4 s and 17 iterations", "took 12 s and 19 iterations"),
        ("swarm alone  669.5\nloss 3.1", "swarm alone  671.2 (not feasible)\nloss 3.1"),
    ],
)
def test_another_processors_output_agrees(shown, printed):
    assert agrees(shown, printed)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("cost 669.4612", "cost 669.5012"),
        ("cost 1,228,892", "cost 1,229,892"),
        ("0.2421 t/h", "0.2424 t/h"),
        ("error 0.50", "error -0.50"),
        ("Feasible", "NOT FEASIBLE"),
        ("line 3", "line 4"),
        ("G1 12.5", "G2 12.5"),
        ("38 secured", "37 secured"),
        ("swarm alone  669.5\nloss 3.1", "swarm alone  669.5\nloss 3.4"),
        ("swarm alone  669.5\n", "\n"),
        ("1.0\n", "1.0\n2.0\n"),
        ("", "Feasible\n"),
    ],
)
def test_a_stale_output_does_not_agree(shown, printed):
    assert not agrees(shown, printed)


def test_words_count_even_where_figures_vary():
    assert agrees("best 1.5", "best 7.25", figures_vary=True)
    assert not agrees("best 1.5", "mean 1.5", figures_vary=True)


def test_only_stale_outputs_are_renewed():
    def page(*outputs):
        example = '```python\nprint(f"{2 / 3:.3f}")\n```\n'
        shown = (output and f'\n```text title="Output"\n{output}\n```\n' for output in outputs)
        return "\nText.\n\n".join(example + block for block in shown)

    old = page("0.666", "0.5", "")
    assert with_fresh_outputs(old, keep_agreeing=True) == page("0.666", "0.667", "0.667")
    assert with_fresh_outputs(old, keep_agreeing=False) == page("0.667", "0.667", "0.667")
