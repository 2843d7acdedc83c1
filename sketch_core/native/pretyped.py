"""Passing a large named tuple to a compiled loop quickly.

At every call, Numba works out the type of each member anew. For dozens of members that is a tenth of a single query.
"""

from typing import Any, TypeVar, cast

import numba
from numba.extending import typeof_impl

_T = TypeVar("_T", bound=tuple[Any, ...])
_stand_ins: dict[type, type] = {}


def pretyped(members: _T) -> _T:
    """A stand-in that states its own Numba type, which is that of the first tuple of its class that came here. So all
    tuples of the class must have members of the same types. Only a compiled loop can read the stand-in.
    """
    if (stand_in := _stand_ins.get(type(members))) is None:
        kind = numba.typeof(members)
        # A call reads the attribute. Compiling, and loading from the cache, ask the registered function.
        stand_in = type("Pretyped", (tuple,), {"_numba_type_": kind})
        typeof_impl.register(stand_in)(lambda *_: kind)
        _stand_ins[type(members)] = stand_in
    return cast(_T, stand_in(members))
