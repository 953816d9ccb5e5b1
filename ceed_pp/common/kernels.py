"""How kernels are compiled and called."""

import hashlib
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import register_jitable
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_FEATURES = numba.config.CPU_FEATURES  # None unless another processor than this one is named
_FEATURES = binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES
LANES = 8 if "+avx512f" in _FEATURES else 4  # load flows in one vector register

# Kernels never allocate, so reference counting is off: they compile and are called faster.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_OWNDATA = 4  # the one flag of a NumPy array that Numba's type does not depend on
_OUR_IMPORT = re.compile(rb"^from (ceed_pp[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk if possible."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    # Numba stamps its cache with the kernel's own file only, and names it after the kernel. So
    # all else that the machine code depends on goes into that name.
    function.__qualname__ += f"_{LANES}_{_sources_digest(function.__module__)}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(Function, numba.njit(**options)(function))


@cache
def _sources_digest(module: str) -> str:
    """Of a module, and of all our modules that it imports, directly or not."""
    modules, digest = [module], hashlib.sha256()
    for importer in modules:  # the list grows as imports are found
        source, imported = _read_module(importer)
        digest.update(source)
        modules += [name for name in imported if name not in modules]
    return digest.hexdigest()[:12]


@cache
def _read_module(module: str) -> tuple[bytes, list[str]]:
    """Its source, and the names of ours that it imports. Both are empty if it is no module."""
    file = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    source = file.read_bytes() if file.is_file() else b""
    imported = [
        (parent + name).decode()
        for parent, names in _OUR_IMPORT.findall(source)
        for name in (b"", *(b"." + name for name in re.findall(rb"\b[a-z]\w*", names)))
    ]
    return source, list(dict.fromkeys(imported))


def subkernel(function: Function) -> Function:
    """Let kernels call a function. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def one_blas_thread() -> AbstractContextManager[Any]:
    """Small matrices gain nothing from more, and results would depend on their number."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Repeated:
    """A kernel for many short calls, with its first arguments bound as by `functools.partial`.

    Numba takes longer to tell the types of named tuples than a swarm's kernels take to run. So
    each argument is compared with that of the last call, which it mostly is, and Numba is asked
    again only if one has another type or memory layout.
    """

    def __init__(self, kernel: Callable[..., Any], *bound: Any) -> None:
        self._kernel: Any = kernel
        self._bound = bound
        self._last: tuple[tuple[Any, ...], Any] = (), None

    def __call__(self, *arguments: Any) -> Any:
        last, compiled = self._last
        if compiled and _have_same_types(arguments, last):
            result = compiled(*self._bound, *arguments)
        else:
            result = self._kernel(*self._bound, *arguments)
            only, *others = self._kernel.overloads.values()
            compiled = None if others else only.entry_point
        self._last = arguments, compiled
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, since a pickled kernel would be compiled again."""
        return _repeated, (f"{self._kernel.__module__}:{self._kernel.__name__}", self._bound)


def _have_same_types(values: tuple[Any, ...], others: tuple[Any, ...]) -> bool:
    if len(values) != len(others):
        return False
    for new, old in zip(values, others, strict=False):
        if new is old:
            continue
        if (kind := type(new)) is not type(old):
            return False
        if kind is np.ndarray:
            if (
                new.dtype is not old.dtype
                or new.ndim != old.ndim
                or new.flags.num | _OWNDATA != old.flags.num | _OWNDATA
            ):
                return False
        elif not (
            kind in (int, float, bool) or (isinstance(new, tuple) and _have_same_types(new, old))
        ):
            return False
    return True


def _repeated(name: str, bound: tuple[Any, ...]) -> Repeated:
    return Repeated(resolve_name(name), *bound)
