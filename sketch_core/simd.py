"""Sixteen float32 lanes as one Numba value.

These are generic LLVM vectors, which the compiler lowers to whatever the processor has. Each lane
does plain IEEE arithmetic in a fixed order, so every processor computes the same bits.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_lanes = _Lanes("vecsketch.Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(definition: Callable[..., Any]) -> Callable[..., Any]:
    operation: Callable[..., Any] = intrinsic(definition)
    return operation


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@_operation
def load(_typing: Any, array: Any, index: Any) -> Any:
    """The lanes at a flat index of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, types.intp), emit


@_operation
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), emit


def _lanewise(instruction: str) -> tuple[Any, Callable[..., Any]]:
    return _lanes(_lanes, _lanes), lambda _c, builder, _s, values: getattr(builder, instruction)(*values)


@_operation
def add(_typing: Any, left: Any, right: Any) -> Any:
    return _lanewise("fadd")


@_operation
def subtract(_typing: Any, left: Any, right: Any) -> Any:
    return _lanewise("fsub")


@_operation
def multiply(_typing: Any, left: Any, right: Any) -> Any:
    return _lanewise("fmul")


@_operation
def hadamard16(_typing: Any, value: Any) -> Any:
    """The unscaled Walsh-Hadamard transform of the lanes."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = arguments[0]
        for stride in (1, 2, 4, 8):
            partners = builder.shuffle_vector(lanes, lanes, _INDICES([i ^ stride for i in range(LANES)]))
            signs = _VECTOR([-1.0 if i & stride else 1.0 for i in range(LANES)])
            lanes = builder.fadd(partners, builder.fmul(lanes, signs))
        return lanes

    return _lanes(_lanes), emit
