"""The operations that have code of their own for some processors, beside NumPy, whatever this processor has."""

import os
import platform
import subprocess
import sys
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest

from vecsketch.sketch_core.native import simd

from support import avx512
from support.byte_operations import (
    SETS,
    SKIPPED,
    arguments,
    join,
    multiply_levels,
    multiply_shortly,
    operate,
    transpose,
)


def _without_special_code(monkeypatch):
    for module in avx512.MODULES:
        monkeypatch.setattr(module, "_has", lambda _context, _feature: False)


def _without_avx512(monkeypatch):
    has = simd._has
    for module in avx512.MODULES:
        monkeypatch.setattr(module, "_has", lambda context, feature: "avx512" not in feature and has(context, feature))


on_every_processor = pytest.mark.parametrize(
    "pretend",
    [
        lambda _: None,
        avx512.emulate,
        partial(avx512.emulate, features=["avx512bw"]),
        _without_avx512,
        _without_special_code,
    ],
    ids=["this processor", "AVX-512", "AVX-512 without VNNI", "without AVX-512", "any other"],
)


@on_every_processor
def test_they_give_what_numpy_does(pretend, monkeypatch):
    pretend(monkeypatch)
    compiled = numba.njit(operate)
    for seed in range(50):
        columns, _, wide, tables, products, entries = given = arguments(seed)
        compiled(*given)
        unsigned = columns.view(np.uint8).reshape(-1, 32, 4).transpose(0, 2, 1).reshape(-1, 32)
        expected = (wide[:, SKIPPED:].astype(int) @ unsigned).reshape(4, 2, 16).transpose(1, 0, 2)
        assert products.tolist() == expected.ravel().tolist()
        low, high, in_turn = np.split(tables.reshape(SETS, -1).astype(int), [64, 128], axis=1)
        codes = columns.view(np.uint8)[: 64 * SETS].reshape(-1, 16)
        found = np.take_along_axis(low.reshape(-1, 16), codes & 15, 1)
        found += np.take_along_axis(high.reshape(-1, 16), codes >> 4, 1)
        assert entries.tolist() == (in_turn[:, [0, 16, 1, 17]].ravel() @ found).tolist()


@on_every_processor
def test_short_products_have_the_low_bits_of_the_true_ones(pretend, monkeypatch):
    pretend(monkeypatch)
    compiled, rng, out = numba.njit(multiply_shortly), np.random.default_rng(0), np.zeros(16, np.int32)
    randoms = [(rng.integers(128, size=(96, 64)), rng.integers(-128, 128, (96, 64))) for _ in range(10)]
    for unsigned, signed in [(np.full((96, 64), 127), np.full((96, 64), -128)), *randoms]:
        compiled(unsigned.astype(np.uint8), signed.astype(np.int8), out)
        assert (out & 0xFFFF).tolist() == ((unsigned * signed).reshape(96, 16, 4).sum(axis=(0, 2)) & 0xFFFF).tolist()


@on_every_processor
def test_levels_are_multiplied_as_numpy_does(pretend, monkeypatch):
    pretend(monkeypatch)
    compiled, rng, out = numba.njit(multiply_levels), np.random.default_rng(0), np.zeros(16, np.int32)
    for extreme in [True] + [False] * 50:
        table, query = rng.integers(128, size=16), rng.integers(-127, 128, 64)
        table, query = (np.sign(each) * 127 if extreme else each for each in (table, query))
        numbers, signs = rng.integers(16, size=64), rng.integers(2, size=64) << rng.integers(8, size=64)
        compiled(*(each.astype(np.int8) for each in (np.tile(table, 4), numbers, signs, query)), out)
        assert out.tolist() == (7 + (table[numbers] * np.where(signs, query, -query)).reshape(16, 4).sum(1)).tolist()


@on_every_processor
def test_planes_are_joined_into_their_numbers(pretend, monkeypatch):
    pretend(monkeypatch)
    compiled, rng, out = numba.njit(join), np.random.default_rng(0), np.zeros((4, 32), np.int32)
    for depth in range(16):
        codes, places = rng.integers(2**32, size=(4, 40_000), dtype=np.uint32), rng.integers(40_000, size=depth)
        compiled(codes, places.astype(np.uint16), out)
        numbers = 2 ** np.arange(depth)[::-1] @ (codes[:, places, None] >> np.r_[0:32:2, 1:32:2] & 1)
        assert (out / 2**15).tolist() == ((2 * numbers + 1) / 2**depth - 1).tolist()


def test_scattered_rows_become_columns():
    array, starts, out = np.arange(500, dtype=np.int32), np.arange(16) * 37 % 491, np.zeros(64, np.int32)
    numba.njit(transpose)(array, starts, out)
    assert out.tolist() == (starts + np.arange(3, 7)[:, None]).ravel().tolist()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="Numba compiles only for its own kind of processor")
def test_they_compile_to_the_real_instructions():
    program = (
        "import numba; from support.byte_operations import arguments, operate; "
        "print(*numba.njit([tuple(map(numba.typeof, arguments(0)))], no_cpython_wrapper=True)(operate)"
        ".inspect_asm().values())"
    )
    features = "+avx2,+avx512f,+avx512bw,+avx512vl,+avx512vnni,+avx512vbmi"
    target = os.environ | {"NUMBA_CPU_NAME": "icelake-server", "NUMBA_CPU_FEATURES": features}
    listing = subprocess.check_output([sys.executable, "-c", program], env=target, cwd=Path(__file__).parents[1])
    assert {b"vpdpbusd", b"vpshufb", b"vpermb"} <= set(listing.split())
