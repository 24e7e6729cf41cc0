"""Numba, as every kernel here uses it."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Cached on disk, and free of the GIL so that a service's other threads keep running."""
    return cast(_Function, njit(cache=True, nogil=True, error_model="numpy")(function))
