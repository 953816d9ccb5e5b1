"""Evaluates a parsed case file. It can only compute with matrices, within bounded work."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ceed_pp.common import sizes
from ceed_pp.common.arrays import Ints
from ceed_pp.io.matpower.columns import DCLINE, INDEX_FUNCTIONS, numbered
from ceed_pp.io.matpower.syntax import (
    ALL,
    Assignment,
    Chain,
    Conditional,
    Constant,
    Expression,
    MatlabError,
    Matrix,
    Reference,
    Return,
    Script,
    Statement,
    Unary,
)

# A 2-D array of floats or truth values, a cell array (2-D, of objects), a text, or a struct.
Value: TypeAlias = np.ndarray | str | dict[str, Any]
Function: TypeAlias = Callable[..., Any]


def _remainder(dividend: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return np.where(divisor == 0, dividend, np.mod(dividend, divisor))


CONSTANTS = {"pi": math.pi, "eps": 2.0**-52, "true": True, "false": False}
CONSTANTS |= {"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}

OPERATORS: dict[str, Function] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal},
    **{"&": np.logical_and, "&&": np.logical_and, "|": np.logical_or, "||": np.logical_or},
}

OF_TWO: dict[str, Function] = {"min": np.fmin, "max": np.fmax, "atan2": np.arctan2}
OF_TWO |= {"hypot": np.hypot, "mod": _remainder}

OF_ONE: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log2", "log10", "abs", "sign")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "isinf", "isnan", "isfinite")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "fix": np.trunc},
    **{"deg2rad": np.radians, "rad2deg": np.degrees},
    "round": lambda x: np.trunc(x + np.copysign(np.nextafter(0.5, 0), x)),  # halves away from zero
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
}

REDUCTIONS: dict[str, Function] = {"sum": np.sum, "min": np.fmin.reduce, "max": np.fmax.reduce}
FILLS = {"zeros": 0.0, "ones": 1.0}
ONLY_PRINT = ("disp", "fprintf", "warning", "clc")


def evaluate(script: Script) -> dict[str, Value]:
    """The variables that the script leaves. Raises MatlabError, with its line."""
    workspace = _Workspace()
    with np.errstate(all="ignore"):
        workspace.run(script.statements)
    return workspace.variables


class _Workspace:
    """Values are never changed in place, so two variables may share one."""

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self._ends: list[int] = []  # what `end` means in the indices being evaluated
        self._cells = 0

    def run(self, statements: list[Statement]) -> bool:
        """Returns False after a `return`."""
        for statement in statements:
            try:
                if isinstance(statement, Assignment):
                    self._assign(statement.targets, statement.value)
                elif isinstance(statement, Return) or not self._choose(statement):
                    return False
            except MatlabError as error:
                raise MatlabError(error.problem, error.line or statement.line) from None
        return True

    def _choose(self, conditional: Conditional) -> bool:
        """Runs the first branch whose condition holds. Returns False after a `return`."""
        for condition, statements in conditional.branches:
            if (truth := self._numbers(condition)).size and truth.all():
                return self.run(statements)
        return True

    def _assign(self, targets: list[Reference], source: Expression) -> None:
        is_call = isinstance(source, Reference) and source.path[0] not in self.variables
        call = ".".join(source.path) if isinstance(source, Reference) and is_call else ""
        values: list[Value]
        if call == "define_constants" and not targets:
            for numbers in INDEX_FUNCTIONS.values():
                self.variables |= {name: _scalar(number) for name, number in numbers.items()}
            return
        if call in ONLY_PRINT and not targets and isinstance(source, Reference):
            values = [self._value(argument) for argument in source.arguments or ()]
        elif call in INDEX_FUNCTIONS:
            values = [_scalar(number) for number in INDEX_FUNCTIONS[call].values()]
        else:
            values = [self._value(source)]
        if len(targets) > len(values):
            raise MatlabError(f"it asks for {len(targets)} values, but gets {len(values)}")
        for target, value in zip(targets, values, strict=False):
            if target.arguments is not None:
                deletes = isinstance(source, Matrix) and not (source.rows or source.is_cell_array)
                value = self._with_part(target, value, deletes)
            self.variables = self._with_field(self.variables, target.path, value)

    def _with_field(self, struct: Value, path: list[str], value: Value) -> dict[str, Value]:
        if not isinstance(struct, dict):
            if np.size(struct):
                raise MatlabError(f"it sets the field {path[0]} of something that is no struct")
            struct = {}
        self._spend(len(struct) * 10)
        name, *rest = path
        return struct | {
            name: self._with_field(struct.get(name, {}), rest, value) if rest else value
        }

    def _with_part(self, target: Reference, value: Value, deletes: bool) -> np.ndarray:
        """The target's whole matrix, once the indexed part is replaced. It grows as needed."""
        stored = self._stored(target.path)
        whole = np.zeros((0, 0)) if stored is None else _numeric(stored)
        indices = self._indices(whole, target.arguments or [])
        if len(indices) == 1:
            indices = _as_subscripts(whole, indices[0].ravel("F"))
        rows, columns = (index.ravel("F") for index in indices)
        if deletes:
            _check_within(whole, rows, columns)
            self._spend(whole.size)
            if len(np.unique(columns)) == whole.shape[1]:
                return np.delete(whole, rows, axis=0)
            if len(np.unique(rows)) == len(whole):
                return np.delete(whole, columns, axis=1)
            raise MatlabError("only whole rows or columns can be deleted")
        part, shape = _numeric(value), (len(rows), len(columns))
        is_vector = 1 in part.shape and 1 in shape and part.size == math.prod(shape)
        if not (part.size == 1 or part.shape == shape or is_vector):
            raise MatlabError(f"{_size(part.shape)} values do not fit {_size(shape)} places")
        reach = [int(index.max(initial=-1)) + 1 for index in (rows, columns)]
        self._spend(math.prod(shape))
        grown = self._filled(max(reach[0], len(whole)), max(reach[1], whole.shape[1]))
        grown[: len(whole), : whole.shape[1]] = whole
        grown[np.ix_(rows, columns)] = part.reshape(shape) if is_vector else part
        is_logical = (
            isinstance(stored, np.ndarray) and stored.dtype == np.asarray(value).dtype == bool
        )
        return grown != 0 if is_logical else grown

    def _value(self, expression: Expression) -> Value:
        match expression:
            case Constant():
                return expression.value
            case Matrix():
                return self._matrix(expression)
            case Reference():
                return self._referenced(expression)
            case Unary("'", operand):
                value = self._value(operand)
                return value.T if isinstance(value, np.ndarray) else _numeric(value)
            case Unary(sign, operand):
                self._spend((numbers := self._numbers(operand)).size)
                return {"+": np.positive, "-": np.negative}.get(sign, np.logical_not)(numbers)
        return self._chained(expression)

    def _numbers(self, expression: Expression) -> np.ndarray:
        return _numeric(self._value(expression))

    def _chained(self, chain: Chain) -> np.ndarray:
        if chain.operators[0] == ":":
            return self._range(*(_one(self._numbers(operand)) for operand in chain.operands))
        left = self._numbers(chain.operands[0])
        for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
            left, right = _numeric(left), self._numbers(operand)
            if operator in ("*", "/", "^"):
                operator = _as_elementwise(operator, left, right)
            left = self._elementwise(operator, OPERATORS[operator], left, right)
        return left

    def _elementwise(self, name: str, function: Function, *operands: np.ndarray) -> np.ndarray:
        shapes = [operand.shape for operand in operands]
        try:
            self._spend(math.prod(np.broadcast_shapes(*shapes)))
        except ValueError:
            raise MatlabError(f"the sizes {' and '.join(map(_size, shapes))} differ") from None
        result = function(*operands)
        if name == ".^" or name in OF_ONE:  # MATLAB would go on with a complex number
            was_missing = np.isnan(np.broadcast_arrays(*operands)).any(axis=0)
            if (np.isnan(result) & ~was_missing).any():
                raise MatlabError(f"the result of {name.lstrip('.')} is not a real number")
        return result

    def _range(self, *marks: float) -> np.ndarray:
        step = marks[1] if len(marks) == 3 else 1.0
        steps = (marks[-1] - marks[0]) / step if step else -1.0
        if len(marks) > 3 or not math.isfinite(steps):
            raise MatlabError("a range needs a finite start, step and end")
        self._spend(count := max(math.floor(steps + 1e-10) + 1, 0))
        return marks[0] + step * np.arange(count)[None]

    def _matrix(self, matrix: Matrix) -> Value:
        rows: list[np.ndarray] = []
        for line, expressions in zip(matrix.lines, matrix.rows, strict=True):
            try:
                parts = [self._value(expression) for expression in expressions]
                if len(matrix.rows) == 1 and not matrix.is_cell_array and _are_texts(parts):
                    self._spend(sum(map(len, parts)))
                    return "".join(map(str, parts))
                row = _cells(parts) if matrix.is_cell_array else self._joined(parts)
                if row.size and rows and row.shape[1] != (width := rows[0].shape[1]):
                    raise MatlabError(f"this row has {row.shape[1]} entries, and the first {width}")
            except MatlabError as error:
                raise MatlabError(error.problem, error.line or line) from None
            self._spend(row.size)
            if row.size:
                rows.append(row)
        return np.concatenate(rows) if rows else np.zeros((0, 0))

    def _joined(self, parts: list[Value]) -> np.ndarray:
        if len(parts) == 1 and isinstance(parts[0], str):  # a row of a matrix of characters
            return _cells(parts)
        arrays = [part if isinstance(part, np.ndarray) else _numeric(part) for part in parts]
        if len(filled := [array for array in arrays if array.size]) < 2:
            return (filled or arrays)[0]
        if len({len(array) for array in filled}) > 1:
            raise MatlabError("the parts of this row differ in height")
        self._spend(sum(array.size for array in filled))
        return np.concatenate(filled, axis=1)

    def _stored(self, path: list[str]) -> Value | None:
        value: Any = self.variables
        for name in path:
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def _referenced(self, reference: Reference) -> Value:
        name = ".".join(reference.path)
        if name == "end" and self._ends:
            return _scalar(self._ends[-1])
        if reference.path[0] not in self.variables:
            return self._called(name, reference.arguments or [])
        if (value := self._stored(reference.path)) is None:
            raise MatlabError(f"{name} is not set")
        if not reference.arguments:
            return value
        whole = value if isinstance(value, np.ndarray) else _numeric(value)
        indices = self._indices(whole, reference.arguments)
        self._spend(math.prod(index.size for index in indices))
        if len(indices) == 2:
            rows, columns = (index.ravel("F") for index in indices)
            _check_within(whole, rows, columns)
            return whole[np.ix_(rows, columns)]
        (index,) = indices
        _check_within(whole.reshape(-1, 1), index, np.zeros(0, dtype=np.int64))
        picked = whole.ravel("F")[index]
        is_vector = 1 in whole.shape and whole.size > 1
        if is_vector and 1 in index.shape and reference.arguments[0] is not ALL:
            return picked.reshape((1, -1) if len(whole) == 1 else (-1, 1))
        return picked

    def _indices(self, whole: np.ndarray, arguments: list[Expression]) -> list[Ints]:
        """One or two 2-D arrays that count from zero."""
        if len(arguments) not in (1, 2):
            raise MatlabError("a matrix takes one or two indices")
        if len(arguments) == 1:
            self._spend(whole.size)  # it is flattened
        indices = []
        lengths = whole.shape if len(arguments) == 2 else (whole.size,)
        for argument, length in zip(arguments, lengths, strict=True):
            self._ends.append(length)
            index = self._range(1, length).T if argument is ALL else self._value(argument)
            self._ends.pop()
            if isinstance(index, np.ndarray) and index.dtype == bool:
                index = _found(index)
            self._spend((index := _numeric(index)).size)
            if not ((index >= 1) & (index <= sizes.MOST_TABLE_CELLS) & (index % 1 == 0)).all():
                raise MatlabError("an index is not a whole number from 1 to the size limit")
            indices.append(index.astype(np.int64) - 1)
        return indices

    def _called(self, name: str, expressions: list[Expression]) -> Value:
        if name in CONSTANTS and not expressions:
            return np.full((1, 1), CONSTANTS[name])
        if name == "struct" and not expressions:
            return {}
        if name == "idx_dcline":
            return {column: _scalar(number) for column, number in numbered(DCLINE).items()}
        functions: dict[tuple[str, int], Function] = {
            ("find", 1): _found,
            ("numel", 1): lambda x: _scalar(x.size),
            ("length", 1): lambda x: _scalar(max(x.shape) if x.size else 0),
            ("size", 1): lambda x: np.array([x.shape], dtype=np.float64),
            ("size", 2): _length_along,
        }
        if name in OF_ONE:
            functions[name, 1] = partial(self._elementwise, name, OF_ONE[name])
        if name in OF_TWO:
            functions[name, 2] = partial(self._elementwise, name, OF_TWO[name])
        if name in REDUCTIONS:
            functions[name, 1] = partial(_reduced, REDUCTIONS[name])
        if name in FILLS:
            functions[name, 2] = lambda *shape: self._filled(*map(_count, shape)) + FILLS[name]
        if not (function := functions.get((name, len(expressions)))):
            raise MatlabError(f"{name} is not set, or is MATLAB code that is not evaluated")
        arguments = [self._numbers(expression) for expression in expressions]
        self._spend(sum(argument.size for argument in arguments))
        return function(*arguments)

    def _filled(self, rows: int, columns: int) -> np.ndarray:
        self._spend(max(rows * columns, rows, columns))
        return np.zeros((rows, columns))

    def _spend(self, cells: int) -> None:
        """Called before the memory is taken."""
        self._cells += cells
        if cells > sizes.MOST_TABLE_CELLS or self._cells > sizes.MOST_MATLAB_CELLS:
            raise MatlabError("it computes more numbers than the limit")


def _as_elementwise(operator: str, left: np.ndarray, right: np.ndarray) -> str:
    """A matrix operator is evaluated only where scalars make it act element by element."""
    is_elementwise = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == 1 and right.size == 1,
    }
    if not is_elementwise[operator]:
        raise MatlabError(f"'{operator}' of matrices is not evaluated; '.{operator}' is")
    return f".{operator}"


def _scalar(number: float) -> np.ndarray:
    return np.full((1, 1), float(number))


def _numeric(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise MatlabError("it uses a text, cell array or struct where numbers are needed")
    return value.astype(np.float64, copy=False)


def _one(numbers: np.ndarray) -> float:
    if numbers.size != 1:
        raise MatlabError(f"it has {_size(numbers.shape)} numbers where one is needed")
    return float(numbers.item())


def _count(numbers: np.ndarray) -> int:
    if not (number := _one(numbers)).is_integer() or number < 0:
        raise MatlabError(f"{number:g} is not a count")
    return int(number)


def _length_along(numbers: np.ndarray, axis: np.ndarray) -> np.ndarray:
    rows, columns = numbers.shape
    return _scalar({1: rows, 2: columns}.get(_count(axis), 1))


def _size(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))


def _are_texts(parts: list[Value]) -> bool:
    return all(isinstance(part, str) for part in parts)


def _cells(parts: list[Value]) -> np.ndarray:
    return np.fromiter(parts, dtype=object, count=len(parts))[None]


def _found(flags: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(flags.ravel("F")) + 1.0
    return places[None] if len(flags) == 1 else places[:, None]


def _reduced(reduce: Function, numbers: np.ndarray) -> np.ndarray:
    if not numbers.size:
        raise MatlabError("it takes the sum, minimum or maximum of no numbers")
    return reduce(numbers, axis=1 if len(numbers) == 1 else 0, keepdims=True)


def _as_subscripts(whole: np.ndarray, places: Ints) -> list[Ints]:
    """A single index into a vector, as row and column."""
    if min(whole.shape) > 1:
        raise MatlabError("a part of a matrix is set by one index; give row and column")
    first = np.zeros(1, dtype=np.int64)
    return [first, places] if len(whole) <= 1 else [places, first]


def _check_within(whole: np.ndarray, rows: Ints, columns: Ints) -> None:
    if (rows >= len(whole)).any() or (columns >= whole.shape[1]).any():
        raise MatlabError(f"an index lies outside the {_size(whole.shape)} matrix")
