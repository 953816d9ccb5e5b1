"""Parses the part of MATLAB in which case files are written: assignments, arithmetic and `if`.

There is no separate tokeniser, since what a character means depends on its place: `[1 -2]` has two
elements but `(1 -2)` is a difference, and a quote either opens a text or transposes.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np

from ceed_pp.common import sizes
from ceed_pp.common.arrays import Floats


class MatlabError(Exception):
    """Code that is wrong, or that is not evaluated here."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.problem, self.line = problem, line


class Constant(NamedTuple):
    value: Floats | str


class Reference(NamedTuple):
    """`mpc.bus(:, 3)`, or the call of a function."""

    path: list[str]
    arguments: "list[Expression] | None"


class Matrix(NamedTuple):
    rows: "list[list[Expression]]"
    lines: list[int]
    is_cell_array: bool


class Unary(NamedTuple):
    operator: str
    operand: "Expression"


class Chain(NamedTuple):
    """Operators of one precedence, applied from left to right."""

    operators: list[str]
    operands: "list[Expression]"


class Assignment(NamedTuple):
    line: int
    targets: list[Reference]  # none if the value is dropped
    value: "Expression"


class Conditional(NamedTuple):
    line: int
    branches: "list[tuple[Expression, list[Statement]]]"


class Return(NamedTuple):
    line: int


class Script(NamedTuple):
    outputs: list[str]  # of the function header, if there is one
    statements: "list[Statement]"


Expression: TypeAlias = Constant | Reference | Matrix | Unary | Chain
Statement: TypeAlias = Assignment | Conditional | Return

ALL = Constant(":")


# From the loosest to the tightest. Signs come next, and powers last.
_PRECEDENCE = [
    re.compile(operators)
    for operators in (r"\|\|", "&&", r"\|", "&", r"[<>=~!]=|[<>]", ":", "[-+]", r"\.?[*/]")
]

_POWER, _SIGN, _TRANSPOSE = re.compile(r"\.?\^"), re.compile(r"[-+~!]"), re.compile(r"\.?'")
_BLANK = re.compile(r"(?:[^\S\n]++|\.\.\.[^\n]*+\n?|[%#][^\n]*+)*+")
_NAME = re.compile(r"[A-Za-z]\w*+", re.ASCII)
_PATH = re.compile(r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+", re.ASCII)
_NUMBER = re.compile(r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?", re.ASCII)
_TEXT = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_BARE_COLON = re.compile(r":(?=\s*+[,)])")
_ASSIGNS = re.compile(r"=(?!=)")
_TARGET_LIST = re.compile(r"\[(?:[\w~,\s]++|\.\.\.[^\n]*+\n)*+\]\s*+=(?!=)")
_SEPARATOR, _ROW_END = re.compile(r"[,;\n]"), re.compile(r"[;\n]")
_BLOCK_MARK = re.compile(r"^[^\S\n]*+[%#]([{}])[^\S\n]*+$", re.MULTILINE)

# Nearly all of a case is rows of plain numbers, which are read at once.
_PLAIN = r"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|Inf)"
_PLAIN_ROW = re.compile(
    rf"{_PLAIN}(?:(?:[ \t]*+,[ \t]*+|[ \t]++){_PLAIN}){{0,9999}}+(?=[ \t]*+[;\n%\]])", re.ASCII
)

_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif")
_NOT_EVALUATED = ("for", "parfor", "while", "switch", "try", "function", "global", "persistent")


def parse(text: str) -> Script:
    """Raises MatlabError, with its line."""
    return _Parser(_without_block_comments(text)).script()


def _without_block_comments(text: str) -> str:
    """Their lines become line comments, so that all lines keep their numbers."""
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if not depth:
                parts.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if not depth:
                parts.append("%" + "\n%" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise MatlabError("this block comment is never closed", text.count("\n", 0, start) + 1)
    return "".join([*parts, text[start:]])


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._at = self._counted_to = 0
        self._lines = 1
        self._terms = self._cells = 0
        self._open = [""]  # the brackets and blocks around the current place

    def script(self) -> Script:
        self._skip_separators()
        outputs = self._header() if self._keyword("function") else []
        statements = self._block()
        if self._keyword("end", "endfunction"):
            self._skip_separators()
        if self._at < len(self._text):
            raise self._unexpected()
        return Script(outputs, statements)

    def _header(self) -> list[str]:
        outputs = self._names("]") if self._take("[") else [self._expect(_NAME)]
        if self._match(_ASSIGNS):
            self._expect(_PATH)
        else:
            outputs = []
        if self._take("("):
            self._names(")")
        return outputs

    def _names(self, closing: str) -> list[str]:
        names = []
        while not self._take(closing):
            self._count_term()
            names.append(self._take("~") or self._expect(_NAME))
            self._take(",")
        return names

    def _block(self) -> list[Statement]:
        statements = []
        while self._skip_separators() and self._next_word() not in _BLOCK_ENDS:
            statements.append(self._statement())
            if not self._match(_SEPARATOR) and self._at < len(self._text):
                raise self._unexpected()
        return statements

    def _statement(self) -> Statement:
        line = self._line()
        self._count_term()
        if word := self._keyword(*_NOT_EVALUATED):
            raise MatlabError(f"'{word}' is MATLAB code that is not evaluated", line)
        if self._keyword("return"):
            return Return(line)
        if self._keyword("if"):
            return Conditional(line, self._branches())
        if _TARGET_LIST.match(self._text, self._at):
            self._take("[")
            targets = [Reference([name], None) for name in self._names("]")]
            self._expect(_ASSIGNS)
            return Assignment(line, targets, self._expression())
        value = self._expression()
        if isinstance(value, Reference) and self._match(_ASSIGNS):
            return Assignment(line, [value], self._expression())
        return Assignment(line, [], value)

    def _branches(self) -> list[tuple[Expression, list[Statement]]]:
        with self._inside("if"):
            branches = [(self._expression(), self._block())]
            while self._keyword("elseif"):
                branches.append((self._expression(), self._block()))
            if self._keyword("else"):
                branches.append((Constant(np.ones((1, 1))), self._block()))
        if not self._keyword("end", "endif"):
            raise self._unexpected()
        return branches

    def _expression(self, level: int = 0) -> Expression:
        if level == len(_PRECEDENCE):
            return self._signed(self._power)
        return self._chain(
            self._expression(level + 1), _PRECEDENCE[level], lambda: self._expression(level + 1)
        )

    def _power(self) -> Expression:
        """2^-3^2 is (2^-3)^2."""
        return self._chain(self._transposed(), _POWER, lambda: self._signed(self._exponent))

    def _chain(
        self, first: Expression, operator: re.Pattern[str], operand: Callable[[], Expression]
    ) -> Expression:
        chain = Chain([], [first])
        while not self._starts_element() and (found := self._match(operator)):
            chain.operators.append(found)
            chain.operands.append(operand())
        return chain if chain.operators else first

    def _signed(self, operand: Callable[[], Expression]) -> Expression:
        if sign := self._match(_SIGN):
            with self._inside(self._open[-1]):
                return Unary(sign, self._signed(operand))
        return operand()

    def _exponent(self) -> Expression:
        exponent = self._primary()
        if _TRANSPOSE.match(self._text, self._at):
            raise MatlabError("a transpose after a power needs parentheses", self._line())
        return exponent

    def _transposed(self) -> Expression:
        value, turns = self._primary(), 0
        while found := _TRANSPOSE.match(self._text, self._at):
            self._at, turns = found.end(), turns + 1
        return Unary("'", value) if turns % 2 else value

    def _primary(self) -> Expression:
        self._count_term()
        if number := self._match(_NUMBER):
            return Constant(np.full((1, 1), float(number.lower().replace("d", "e"))))
        if text := self._match(_TEXT):
            return Constant(text[1:-1].replace(2 * text[0], text[0]))
        if bracket := self._take("[") or self._take("{"):
            with self._inside("["):
                return self._matrix("]" if bracket == "[" else "}")
        if self._take("("):
            with self._inside("("):
                value = self._expression()
            if not self._take(")"):
                raise self._unexpected()
            return value
        path = self._expect(_PATH).split(".")
        if len(path) > sizes.MOST_MATLAB_NESTING:
            raise MatlabError("fields are nested too deeply", self._line())
        has_arguments = not self._starts_element() and self._take("(")
        return Reference(path, self._arguments() if has_arguments else None)

    def _arguments(self) -> list[Expression]:
        arguments: list[Expression] = []
        with self._inside("("):
            while not self._take(")"):
                if arguments and not self._take(","):
                    raise self._unexpected()
                self._count_term()
                arguments.append(ALL if self._match(_BARE_COLON) else self._expression())
        return arguments

    def _matrix(self, closing: str) -> Matrix:
        matrix = Matrix([], [], closing == "}")
        first_line = self._line()
        while not self._take(closing):
            if self._at == len(self._text):
                raise MatlabError(f"the file ends before this matrix's {closing}", first_line)
            if not self._match(_ROW_END):
                matrix.lines.append(self._line())
                matrix.rows.append(self._row(closing))
        return matrix

    def _row(self, closing: str) -> list[Expression]:
        if closing == "]" and (plain := self._match(_PLAIN_ROW)):
            numbers = np.array([plain.replace(",", " ").split()], dtype=np.float64)
            self._count_term(numbers.size)
            return [Constant(numbers)]
        row = []
        while self._peek() not in (closing, ";", "\n", ""):
            row.append(self._expression())
            is_spaced = self._text[self._at - 1].isspace()
            if not (self._take(",") or is_spaced or self._peek() in (closing, ";", "\n", "")):
                raise self._unexpected()
        return row

    def _starts_element(self) -> bool:
        """In a matrix, a blank before a parenthesis or before an attached sign ends an element."""
        self._peek()
        if self._open[-1] != "[" or not self._text[self._at - 1].isspace():
            return False
        return bool(re.match(r"\(|[-+]\S", self._text[self._at : self._at + 2]))

    @contextmanager
    def _inside(self, opening: str) -> Iterator[None]:
        if len(self._open) > sizes.MOST_MATLAB_NESTING:
            problem = f"it nests more than {sizes.MOST_MATLAB_NESTING} levels deep"
            raise MatlabError(problem, self._line())
        self._open.append(opening)
        yield
        self._open.pop()

    def _count_term(self, cells: int = 0) -> None:
        self._terms, self._cells = self._terms + 1, self._cells + cells
        if self._terms > sizes.MOST_MATLAB_TERMS or self._cells > sizes.MOST_TABLE_CELLS:
            raise MatlabError("the file holds more numbers or code than the limit", self._line())

    def _peek(self) -> str:
        """Skips blanks and comments, and gives the next character."""
        blank = _BLANK.match(self._text, self._at)
        assert blank
        self._at = blank.end()
        return self._text[self._at : self._at + 1]

    def _take(self, character: str) -> str:
        if self._peek() != character:
            return ""
        self._at += 1
        return character

    def _match(self, pattern: re.Pattern[str]) -> str:
        self._peek()
        if not (found := pattern.match(self._text, self._at)):
            return ""
        self._at = found.end()
        return found[0]

    def _expect(self, pattern: re.Pattern[str]) -> str:
        if not (found := self._match(pattern)):
            raise self._unexpected()
        return found

    def _next_word(self) -> str:
        self._peek()
        return found[0] if (found := _NAME.match(self._text, self._at)) else ""

    def _keyword(self, *words: str) -> str:
        return self._match(_NAME) if self._next_word() in words else ""

    def _skip_separators(self) -> bool:
        """Returns whether anything follows."""
        while self._match(_SEPARATOR):
            self._count_term()
        return self._at < len(self._text)

    def _line(self) -> int:
        self._lines += self._text.count("\n", self._counted_to, self._at)
        self._counted_to = self._at
        return self._lines

    def _unexpected(self) -> MatlabError:
        rest = self._text[self._at : self._at + 30].partition("\n")[0].strip()
        problem = f"{rest!r} is not understood here" if rest else "the statement is not complete"
        return MatlabError(problem, self._line())
