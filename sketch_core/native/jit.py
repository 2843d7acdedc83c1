"""How the hot loops are compiled with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from .kernel_cache import enable_caching
from .sources import source_digest

Array = NDArray[Any]
CACHE_LINE = 64
#: Converts to int64 in a compiled loop, where `int` would keep a narrow or unsigned type.
signed = cast(Callable[[Any], int], np.int64)
_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile a loop that Python calls. It releases the GIL, is cached on disk, and checks no array bounds.

    Arithmetic is strict IEEE, so that every processor gives the same results. The loop counts no references, since each
    count is an atomic instruction that stalls the processor. So it must not allocate an array or return one.
    """
    return _cached(function, counts_references=False)


def allocating(function: _F) -> _F:
    """As `compiled`, for a loop that allocates arrays."""
    return _cached(function, counts_references=True)


def _cached(function: _F, counts_references: bool) -> _F:
    # Numba names its cache file after the function, so the digest makes any relevant edit start a new file. By itself
    # Numba would miss a helper or constant that changed in another file, and would fail on a cached signature whose
    # class is gone.
    function.__qualname__ += f"_{source_digest(function.__code__.co_filename)}"
    if numba.core.config.BOUNDSCHECK:
        function.__qualname__ += "_checked"
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=counts_references)(function)
    enable_caching(dispatcher, function)
    return cast(_F, dispatcher)


def inlined(function: _F) -> _F:
    """Compile a helper of a `compiled` loop, which is inlined there.

    It counts no references, so it must not allocate an array or return one: the loop would free that one too often.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_F, numba.njit(error_model="numpy", forceinline=True, _nrt=False, **wrappers)(function))


def aligned(count: int, dtype: DTypeLike = np.float32) -> Array:
    """Zeros that start on a cache line, so that no load of sixteen lanes straddles two."""
    size = count * np.dtype(dtype).itemsize
    room = np.zeros(size + CACHE_LINE, np.uint8)
    start = -room.ctypes.data % CACHE_LINE
    return room[start : start + size].view(dtype)


@inlined
def to_cache_line(array: Array) -> int:
    """How many of an array's elements come before the first that starts a cache line."""
    return -signed(array.ctypes.data) % CACHE_LINE // array.itemsize


def frozen(array: Array) -> Array:
    """A read-only view. Numba compiles a loop once for read-only arrays and again for writable ones, so callers
    always pass the first kind.
    """
    view = array.view()
    view.setflags(write=False)
    return view
