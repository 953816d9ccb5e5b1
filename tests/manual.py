"""Runs the examples of the manual's pages, and compares what they print with what the pages show.

CONTRIBUTING.md says how to write an example, and how to rewrite the outputs.
"""

import io
import math
import re
import shlex
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import pandas as pd

from ceed_pp.cli.main import SUCCESS, main

BLOCK = re.compile(
    r"(?P<example>(?:<!-- (?:sections: (?P<sections>\d+)|(?P<varies>figures vary)) -->\n)?"
    r"```(?P<language>\w+)\n(?P<code>(?:(?!```).*\n)*)```\n)"
    r'(?:\n```text title="Output"\n(?P<output>(?:(?!```).*\n)*)```\n)?'
)
DISPLAY = {"display.width": 100, "display.max_columns": 20, "display.max_colwidth": 100}

NUMBER = re.compile(r"((?<![\w.])[-+]?\d+(?:,\d{3}(?!\d))*(?:\.\d+)?(?:e[-+]?\d+)?)")
RELATIVE_TOLERANCE = 2e-5
NOISE = 1e-7  # what a solver leaves of a zero
NOT_REPEATABLE = re.compile(
    r"\d[\d.]* (?=m?s\b|seconds\b)"  # times
    r"|\d+ (?=iterations\b)"
    r"|swarm alone .*"  # another processor's rounding sends the swarm along another path
    r"|lower bound .*"  # it has a time limit, and rounding can decide which relaxation gives it
    r"|\((?:bus|line|trafo|period) \d+\)"  # the place of an extreme, where several may tie
)


def with_fresh_outputs(text, keep_agreeing):
    """The page with what each example prints now. It writes into the current folder."""
    names = {}

    def renewed(block):
        printed, shown = _printed_by(block, names), block["output"] or ""
        if keep_agreeing and agrees(shown, printed, figures_vary=bool(block["varies"])):
            return block[0]
        return block["example"] + (printed and f'\n```text title="Output"\n{printed}```\n')

    with pd.option_context(*(part for option in DISPLAY.items() for part in option)):
        return BLOCK.sub(renewed, text)


def _printed_by(block, names):
    language, code = block["language"], block["code"]
    with redirect_stdout(io.StringIO()) as printed:
        if language == "csv":
            Path(re.findall(r"`(\w+\.csv)`", block.string[: block.start()])[-1]).write_text(code)
        elif language == "python":
            exec(code, names)
        elif language == "console" or (language == "sh" and block["output"] is not None):
            for line in code.splitlines():
                assert main(shlex.split(line.partition("ceed-pp ")[2])) == SUCCESS, line
    text = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
    sections = text.split("\n\n")
    count = int(block["sections"] or len(sections))
    return "\n\n".join([*sections[:count], "[...]\n"]) if count < len(sections) else text


def agrees(shown, printed, figures_vary=False):
    """Words and whole numbers must be the same, and other numbers nearly so."""
    ours, theirs = (NUMBER.split(NOT_REPEATABLE.sub("*", text)) for text in (shown, printed))
    return (
        len(ours) == len(theirs)
        and all(map(_are_same_words, ours[::2], theirs[::2]))
        and (figures_vary or all(map(_are_close, ours[1::2], theirs[1::2])))
    )


def _are_same_words(first, second):
    """A column's width follows its longest number."""
    return first.replace(" ", "") == second.replace(" ", "")


def _are_close(first, second):
    """A whole number is a count or an index, unless it is so large that its digits are grouped."""
    is_grouped = "," in first
    first, second = first.replace(",", ""), second.replace(",", "")
    last_digit = 10.0 ** min(Decimal(number).as_tuple().exponent for number in (first, second))
    if last_digit >= 1 and not is_grouped:
        return float(first) == float(second)
    tolerance = max(1.5 * last_digit, NOISE)
    return math.isclose(float(first), float(second), rel_tol=RELATIVE_TOLERANCE, abs_tol=tolerance)
