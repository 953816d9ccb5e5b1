"""An optimiser or a function as plain data that change whenever its settings or its code do."""

import ast
import inspect
import re
import textwrap
from collections.abc import Mapping, Set
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
from pandapower import pandapowerNet

from ceed_pp.solvers.swarm import ALGORITHMS

MOST_DEPTH = 12


def fingerprint(optimiser: object) -> object:
    """Ours are told apart by name and settings alone, which a study records anyway."""
    is_ours = isinstance(optimiser, str) or type(optimiser) in ALGORITHMS.values()
    return None if is_ours else _described(optimiser, ())


def function_fingerprint(function: object) -> object:
    """With the global values that it reads. A net is left out, since a run has its digest."""
    read = inspect.getclosurevars(function).globals if isinstance(function, FunctionType) else {}
    values = {name: value for name, value in read.items() if not isinstance(value, pandapowerNet)}
    return _described([function, values], ())


def _described(value: object, within: tuple[int, ...]) -> object:
    if id(value) in within or len(within) > MOST_DEPTH:
        return "..."
    describe = partial(_described, within=(*within, id(value)))
    match value:
        case None | str() | bytes() | Number() | np.generic():
            return repr(value)
        case np.ndarray():
            return describe(value.tolist())
        case Mapping():
            return sorted((str(describe(key)), describe(item)) for key, item in value.items())
        case Set():
            return sorted(str(describe(item)) for item in value)
        case list() | tuple():
            return [describe(item) for item in value]
        case ModuleType():
            return value.__name__
        case type():
            return [_code_of_class(base) for base in value.__mro__]
        case CodeType():
            return describe([value.co_code, value.co_consts, value.co_names])
        case MethodType():
            return describe([value.__func__, value.__self__])
        case FunctionType():
            enclosed = inspect.getclosurevars(value).nonlocals
            return describe([value.__code__, value.__defaults__, value.__kwdefaults__, enclosed])
    with suppress(Exception):  # what pickle would keep: attributes, slots, or a state of its own
        rebuild, *state = tuple(value.__reduce_ex__(2))
        items = [list(part) if hasattr(part, "__next__") else part for part in state]
        return [describe(type(value)), getattr(rebuild, "__name__", rebuild), describe(items)]
    return [describe(type(value)), re.sub(r"0x\w+", "", repr(value))]


def _code_of_class(kind: type) -> object:
    """A library's classes count by name, so that upgrading it does not end a study."""
    with suppress(OSError, TypeError):
        if kind.__module__.startswith("ceed_pp") or "site-packages" in inspect.getfile(kind):
            return kind.__qualname__
    with suppress(OSError, TypeError, SyntaxError):
        source = ast.dump(ast.parse(textwrap.dedent(inspect.getsource(kind))))
        return [source, _methods(kind)]
    settings = {
        name: value
        for name, value in vars(kind).items()
        if isinstance(value, Number | str | tuple) and name[0] != "_"
    }
    return [kind.__qualname__, _methods(kind), _described(settings, ())]


def _methods(kind: type) -> object:
    methods = [member for member in vars(kind).values() if isinstance(member, FunctionType)]
    return _described([(method.__code__, method.__defaults__) for method in methods], ())
