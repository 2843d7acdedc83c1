"""How every hot loop is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile with strict IEEE arithmetic, so that results agree across processors."""
    return cast(_F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def step(function: _F) -> _F:
    """Compile a part of a kernel that allocates nothing, without reference counts on its arrays."""
    options = {"cache": True, "error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
    return cast(_F, numba.njit(no_cfunc_wrapper=True, **options)(function))


def reduction(function: _F) -> _F:
    """Compile a sum that may be reordered for vector instructions. For answers only, never for state."""
    return cast(_F, numba.njit(cache=True, fastmath={"reassoc", "contract"}, _nrt=False)(function))


def frozen(array: Array) -> Array:
    """A read-only view. Numba would compile a kernel twice if given both kinds of array."""
    view = array.view()
    view.flags.writeable = False
    return view
