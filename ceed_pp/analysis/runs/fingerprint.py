"""An optimiser or a function as plain data that change whenever its settings or its code do."""

import ast
import dis
import inspect
import re
import sysconfig
import textwrap
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
from numba.core.dispatcher import Dispatcher
from pandapower import pandapowerNet

from ceed_pp.solvers.swarm import ALGORITHMS

MOST_DEPTH = 12
MOST_DEPTH_WITH_GLOBALS = 60  # each helper lies three levels below its caller
PACKAGE_FOLDER = str(Path(__file__).parents[2])


def fingerprint(optimiser: object) -> object:
    """Ours are told apart by name and settings alone, which a study records anyway."""
    is_ours = isinstance(optimiser, str) or type(optimiser) in ALGORITHMS.values()
    return None if is_ours else _described(optimiser, ())


def function_fingerprint(function: object) -> object:
    """With the global values that it reads, and those that its helpers read."""
    return _described(function, (), with_globals=True)


def _described(value: object, within: tuple[int, ...], with_globals: bool = False) -> object:
    """Stored folders hold digests of this without `with_globals`, so that form must not change."""
    most_depth = MOST_DEPTH_WITH_GLOBALS if with_globals else MOST_DEPTH
    if id(value) in within or len(within) > most_depth:
        return "..."
    describe = partial(_described, within=(*within, id(value)), with_globals=with_globals)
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
            code = [_code_of_class(base) for base in value.__mro__]
            return [code, describe(list(_own_methods(value)))] if with_globals else code
        case CodeType():
            return describe([value.co_code, value.co_consts, value.co_names])
        case MethodType():
            return describe([value.__func__, value.__self__])
        case FunctionType():
            enclosed = inspect.getclosurevars(value).nonlocals
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed]
            return describe([*parts, _globals_read_by(value)] if with_globals else parts)
        case np.random.RandomState() if with_globals:  # which SciPy's distributions carry unused
            return "random state"
        case Dispatcher() if with_globals:  # whose own state differs in each process
            return describe(value.py_func)
    with suppress(Exception):  # what pickle would keep: attributes, slots, or a state of its own
        rebuild, *state = tuple(value.__reduce_ex__(2))
        items = [list(part) if hasattr(part, "__next__") else part for part in state]
        return [describe(type(value)), getattr(rebuild, "__name__", rebuild), describe(items)]
    return [describe(type(value)), re.sub(r"0x\w+", "", repr(value))]


def _globals_read_by(function: FunctionType) -> dict[str, object]:
    """A net is left out, since a run has its digest. So is the inner state of a library."""
    if not _is_users(function.__code__.co_filename):
        return {}
    steps = list(_instructions(function.__code__))
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    read = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, value in list(read.items()):
        if isinstance(value, ModuleType) and _is_users(getattr(value, "__file__", None)):
            read |= {f"{name}.{key}": vars(value)[key] for key in attributes & vars(value).keys()}
    return {name: value for name, value in read.items() if not isinstance(value, pandapowerNet)}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Also those of the lambdas and generator expressions in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _own_methods(kind: type) -> Iterator[FunctionType]:
    for _, member in inspect.getmembers_static(kind):
        method = member.fget if isinstance(member, property) else member
        method = getattr(method, "__func__", method)
        if isinstance(method, FunctionType) and _is_users(method.__code__.co_filename):
            yield method


def _is_users(file: str | None) -> bool:
    if file is None or "site-packages" in file:
        return False
    return not file.startswith(("<frozen", sysconfig.get_path("stdlib"), PACKAGE_FOLDER))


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
