"""Running the code that is written for AVX-512 on an x86 processor without it.

Nearly all of that code is generic LLVM vectors. The one instruction of AVX-512's own is spelt out here, from Intel's
definition. Numba's cache cannot tell such loops from the real ones, so use it only on loops that are not cached.
"""

from llvmlite import ir

from vecsketch.sketch_core.native import byte_tiles, nibbles, simd

_I32 = ir.IntType(32)
_real_has, _real_call = simd._has, simd._call


def _dot_products(builder, sums, unsigned, signed):
    wide = ir.VectorType(_I32, 64)
    products = builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))
    for first in range(4):
        sums = builder.add(sums, simd._pick(builder, products, range(first, 64, 4)))
    return sums


def _call(builder, name, result, *values):
    if name == "llvm.x86.avx512.vpdpbusd.512":
        return _dot_products(builder, *values)
    return _real_call(builder, name, result, *values)


def emulate(monkeypatch):
    """For the rest of a test, loops are compiled as for a processor with AVX-512."""
    for module in (simd, nibbles, byte_tiles):
        monkeypatch.setattr(module, "_has", lambda context, feature: "avx512" in feature or _real_has(context, feature))
        monkeypatch.setattr(module, "_call", _call)
