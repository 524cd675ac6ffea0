"""Shorter forms of the two most used functions, for AVX-512, where one instruction reads a table of 16 numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuint.compiler import coefficients as fitted
from gpuint.compiler.blocks import BlockWriter
from gpuint.compiler.maths import clamp_exponent, equal, fma, format_of, polynomial, rarely, where
from gpuint.compiler.special import logarithmic_quantile, stored_table
from gpuint.compiler.value import Value, apply
from gpuint.compiler.writer import Position

ENTRIES = 16


def exp(x: Value) -> Value:
    """2^k exp(r), for a k in sixteenths."""
    form, x = format_of(x.dtype), clamp_exponent(x)
    rounded = fma(x, 1 / math.log(2), form.rounder / ENTRIES)
    k = rounded - form.rounder / ENTRIES
    r = fma(k, -form.ln2[1], fma(k, -form.ln2[0], x))
    root = x.writer.look_up(np.exp2(np.arange(ENTRIES) / ENTRIES), rounded.view(form.bits))
    result: Value = x.writer.scale(fma(root, fma(r * r, polynomial(r, fitted.SHORT_EXP), r), root), k)
    return result


def normal_quantile(u: Value, rest: Value) -> Value:
    """A polynomial in u (1 - u) for each half of its eight highest octaves."""
    form, product = format_of(u.dtype), u * rest
    shift, bits, least = form.mantissa - 1, product.view(form.bits), 0.25 / 2 ** (ENTRIES // 2)
    piece = bits >> shift
    table = np.roll(stored_table(f"quantile_halves_{u.dtype}"), form.pattern(least) >> shift, axis=0)
    t = fma(u, rest, -((bits & -(1 << shift)) | (1 << shift - 1)).view(u.dtype))  # from the middle of the piece
    ratio = u.writer.piecewise(table, piece, t)
    return (u - rest) * rarely(~((product >= least) & (product < 0.25)), logarithmic_quantile, [u, rest], ratio)


def ndtri(u: Value) -> Value:
    rest, gap = 1 - u, fma(u, 2, -1)
    # Just under one half, 1 - u is rounded, and u - rest would magnify that.
    return where(equal(gap, 0), gap, apply("normal_quantile", u, rest) * (gap / (u - rest)))


RULES = {rule.__name__: rule for rule in (exp, normal_quantile, ndtri)}


class AVX512Writer(BlockWriter):
    breaks_after = ("reverse_bits",)  # its normal quantile waits for no table in memory

    def expand(self, name: str, rule: Callable[..., Value], args: Sequence[Value]) -> Value:
        return super().expand(name, rule if all(arg.uniform for arg in args) else RULES.get(name, rule), args)

    def in_any_lane(self, condition: Value) -> Value:
        return self._any_bit(condition.text, self.lanes)  # a comparison already gives one bit a lane

    def _by_register(self, name: str, dtype: np.dtype[Any], operands: Sequence[Value | str]) -> Value:
        """An intrinsic of one register's width, on each part of the vectors. A string is an operand as it stands."""
        width, name = 64 // dtype.itemsize, f"@llvm.x86.avx512.{name}.512"
        kind, parts = f"<{width} x {self.type(dtype, True)}>", []
        for start in range(0, self.lanes, width):
            args = [arg if isinstance(arg, str) else self._part(arg, start, width) for arg in operands]
            self.declare(name, kind, [arg.rsplit(" ", 1)[0] for arg in args])
            parts.append(self.emit(f"call {kind} {name}({', '.join(args)})").text)
        return Value(self, self.joined(parts, width, self.type(dtype, True)), dtype)

    def _part(self, value: Value, start: int, width: int) -> str:
        part = self.shuffle(value.text, "poison", self.type(value.dtype), range(start, start + width))
        return f"<{width} x {self.type(value.dtype, True)}> {part}"

    def piecewise(self, table: Any, piece: Value, t: Value) -> Value:
        """The polynomial in `table[piece % 16]`, whose degree is even.

        It is a loop because LLVM would otherwise read all the terms first, and spill them.
        """
        terms, total = table.T[::-1], self.buffer(t.dtype, 1)
        self.store(total, 0, self.look_up(terms[0], piece))
        with self.loop(len(terms) // 2) as i:
            for k in (1, 2):
                self.store(total, 0, fma(self.load(total, 0), t, self.look_up(terms[k::2], piece, i)))
        return self.load(total, 0)

    def look_up(self, table: Any, index: Value, row: Position = 0) -> Value:
        """`table[row, index % 16]`, in floats as wide as the index."""
        dtype = np.dtype(f"f{index.dtype.itemsize}")
        kind, count = f"<{64 // dtype.itemsize} x {self.type(dtype, True)}>", dtype.itemsize // 4
        start = self._address(self.pooled(table.astype(dtype).tobytes()), kind, row * count)
        loaded = [self.emit(f"load {kind}, ptr {self._address(start, kind, k)}") for k in range(count)]
        first, *others = (f"{kind} {register.text}" for register in loaded)
        return self._by_register("vpermi2var.pd" if others else "permvar.sf", dtype, [first, index, *others])

    def _counted(self, parts: list[Value], so_far: Value) -> Value:
        return self._one_by_one("count", parts, so_far)  # as masked additions

    def scale(self, x: Value, k: Value) -> Value:
        """x 2^floor(k)."""
        name = "mask.scalef.pd" if x.dtype.itemsize == 8 else "mask.scalef.ps"
        return self._by_register(name, x.dtype, [x, k, x, f"i{64 // x.dtype.itemsize} -1", "i32 4"])
