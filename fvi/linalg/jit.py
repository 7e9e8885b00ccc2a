"""Compiled kernels: how they are declared, and loaded on first use."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile with strict floating point, and cache on disk."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """Compile with sums in any order, which lets them vectorise. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


def _compile(function: Function, fastmath: object) -> Function:
    import numba

    from fvi.linalg import kernel_cache, signals

    dispatcher = numba.njit(fastmath=fastmath, error_model="numpy")(function)
    kernel_cache.attach(dispatcher, function)
    # LLVM calls back into Python. A KeyboardInterrupt there is lost, and can crash the process.
    dispatcher.compile = signals.holding_ctrl_c()(dispatcher.compile)
    return cast(Function, dispatcher)


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        value = getattr(importlib.import_module(self._name), attribute)
        setattr(self, attribute, value)
        return value


def lazy_module(name: str) -> Any:
    """A stand-in that imports the module when one of its names is first used."""
    return _LazyModule(name)


kernels = lazy_module("fvi.linalg.loops")
