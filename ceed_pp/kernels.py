"""How kernels are compiled and called."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Kernels never allocate, so reference counting is off: they compile and are called faster.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk if possible."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**options)(function))


def subkernel(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


class Repeated(Generic[Arguments, Result]):
    """A kernel for a caller whose arguments keep their types and memory layouts.

    Numba takes longer to tell the type of a named tuple than a swarm's kernels take to run. So
    only the first call goes through it, and the others straight to the machine code that it chose.
    """

    def __init__(self, kernel: Callable[Arguments, Result]) -> None:
        self._kernel: Any = kernel
        self._chosen: Callable[..., Result] | None = None

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        if self._chosen:
            return self._chosen(*arguments)
        result = self._kernel(*arguments)
        compiled, *others = self._kernel.overloads.values()
        self._chosen = self._kernel if others else compiled.entry_point
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, since a pickled kernel would be compiled again."""
        return _repeated, (f"{self._kernel.__module__}:{self._kernel.__name__}",)


def _repeated(name: str) -> Repeated:
    return Repeated(resolve_name(name))
