"""Running the code that is written for AVX-512 on an x86 processor without it.

Nearly all of that code is generic LLVM vectors. The few instructions of AVX-512's own are spelt out here, from Intel's
definitions. Numba's cache cannot tell such loops from the real ones, so use it only on loops that are not cached.
"""

from llvmlite import ir

from vecsketch.sketch_core.native import bit_planes, byte_tiles, nibbles, plane_lanes, simd

#: Every module that has code of its own for some processors.
MODULES = simd, nibbles, byte_tiles, plane_lanes, bit_planes
_I32 = ir.IntType(32)
_real_has, _real_call = simd._has, simd._call


def _dot_products(builder, sums, unsigned, signed):
    wide = ir.VectorType(_I32, 64)
    products = builder.mul(builder.zext(unsigned, wide), builder.sext(signed, wide))
    for first in range(4):
        sums = builder.add(sums, simd._pick(builder, products, range(first, 64, 4)))
    return sums


def _pair_sums(builder, kind, widen_left, left, right):
    """No sum here is large enough to saturate."""
    wide = ir.VectorType(kind.element, 2 * kind.count)
    products = builder.mul(widen_left(left, wide), builder.sext(right, wide))
    return builder.add(*(simd._shuffle(builder, products, products, range(first, wide.count, 2)) for first in range(2)))


def _look_up(builder, tables, indices):
    """Each sixteen bytes have their own table. No index here is above 15."""
    parts = [
        nibbles._look_up_portably(
            builder, *(simd._pick(builder, each, range(at, at + 16)) for each in (tables, indices))
        )
        for at in range(0, 64, 16)
    ]
    low, high = (simd._shuffle(builder, *pair, range(32)) for pair in (parts[:2], parts[2:]))
    return simd._shuffle(builder, low, high, range(64))


def _call(builder, name, result, *values):
    if name == "llvm.x86.avx512.vpdpbusd.512":
        return _dot_products(builder, *values)
    if name == "llvm.x86.avx512.pshuf.b.512":
        return _look_up(builder, *values)
    if name == "llvm.x86.avx512.pmaddubs.w.512":
        return _pair_sums(builder, result, builder.zext, *values)
    if name == "llvm.x86.avx512.pmaddw.d.512":
        return _pair_sums(builder, result, builder.sext, *values)
    return _real_call(builder, name, result, *values)


def emulate(monkeypatch, features=("avx512f", "avx512bw", "avx512vnni", "avx512vbmi")):
    """For the rest of a test, loops are compiled as for a processor with these parts of AVX-512."""

    def has(context, feature):
        return feature in features if "avx512" in feature else _real_has(context, feature)

    for module in MODULES:
        monkeypatch.setattr(module, "_has", has)
        monkeypatch.setattr(module, "_call", _call, raising=False)
