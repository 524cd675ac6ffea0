"""Shorter forms of the two most used functions, for AVX-512, where one instruction reads a table of 16 numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuint.compiler.cpu.blocks import BlockWriter
from gpuint.compiler.ir.loops import Position
from gpuint.compiler.math import coefficients as fitted
from gpuint.compiler.math.elementary import copysign, equal, fma, format_of, polynomial, rarely, where
from gpuint.compiler.math.special import logarithmic_quantile, stored_table
from gpuint.compiler.math.value import Value, apply

ENTRIES = 16


def _look_up(table: Any, index: Value, row: Position = 0) -> Value:
    """`table[row, index % 16]`, in floats as wide as the index."""
    found: Value = index.writer.compute("look_up", table, index, row, dtype=f"f{index.dtype.itemsize}")
    return found


def _piecewise(table: Any, piece: Value, t: Value) -> Value:
    """The polynomial in `table[piece % 16]`, whose degree is even.

    It is a loop because LLVM would otherwise read all the terms first, and spill them.
    """
    builder, terms = t.writer, table.T[::-1]
    total = builder.cell(_look_up(terms[0], piece))
    with builder.loop(len(terms) // 2) as i:
        for k in (1, 2):
            builder.store(total, 0, fma(builder.load(total, 0), t, _look_up(terms[k::2], piece, i)))
    result: Value = builder.load(total, 0)
    return result


def _quotient(a: Value, b: Value) -> Value:
    """a / b to an ulp or two, for a b of moderate size. It spares the divider, which takes 16 cycles on Intel."""
    rough = b.writer.compute("rough_reciprocal", b, dtype=b.dtype)
    series = error = fma(-b, rough, 1)
    for _ in range(2 if b.dtype == np.float64 else 0):
        series = fma(series, error, error)
    return fma(first := a * rough, series, first)


def exp(x: Value) -> Value:
    """2^k exp(r), for a k in sixteenths. Lanes that vanish are not scaled: on Intel that takes 200 times as long."""
    form = format_of(x.dtype)
    most = (form.bias + form.mantissa + 1) * math.log(2)
    x, alive = where(x > most, most, x), ~(x < -most)
    rounded = fma(x, 1 / math.log(2), form.rounder / ENTRIES)
    k = rounded - form.rounder / ENTRIES
    r = fma(k, -form.ln2[1], fma(k, -form.ln2[0], x))
    root = _look_up(np.exp2(np.arange(ENTRIES) / ENTRIES), rounded.view(form.bits))
    unscaled = fma(root, fma(r * r, polynomial(r, fitted.SHORT_EXP), r), root)
    result: Value = x.writer.compute("scale", unscaled, k, alive, dtype=x.dtype)
    return result


def _by_halves(u: Value, rest: Value, level: int, beyond: Callable[[Value, Value], Value]) -> Value:
    """ndtri(u) / (2u - 1), as a polynomial in u (1 - u) for each half of eight octaves. Level 0 has the highest."""
    form, least = format_of(u.dtype), 0.25 / 2 ** (ENTRIES // 2 * (level + 1))
    shift, bits = form.mantissa - 1, (u * rest).view(form.bits)
    piece = (bits - form.pattern(least)) >> shift
    t = fma(u, rest, -((bits & -(1 << shift)) | (1 << shift - 1)).view(u.dtype))  # from the middle of the piece
    table = stored_table(f"quantile_halves_{u.dtype}").reshape(2, ENTRIES, -1)[1 - level]
    return rarely(piece >= ENTRIES * (level + 1), beyond, [u, rest], _piecewise(table, piece, t))


def _in_the_tails(u: Value, rest: Value) -> Value:
    """One vector in sixteen has a lane here."""
    return _by_halves(u, rest, 1, logarithmic_quantile)


def normal_quantile(u: Value, rest: Value) -> Value:
    return (u - rest) * _by_halves(u, rest, 0, _in_the_tails)


def ndtri(u: Value) -> Value:
    rest, gap = 1 - u, fma(u, 2, -1)
    # Just under one half, 1 - u is rounded, and u - rest would magnify that.
    return where(equal(gap, 0), gap, apply("normal_quantile", u, rest) * (gap / (u - rest)))


def arctan(x: Value) -> Value:
    """arctan c + arctan((x - c) / (1 + c x)), where 1 + c is 1 + x to three binary digits, and at most 14."""
    form, size = format_of(x.dtype), where(abs(x) > 2.0**60, 2.0**60, abs(x))
    shift, steps = form.mantissa - 2, np.arange(ENTRIES)
    piece = (apply("at_most", size + 1, 14).view(form.bits) + (1 << shift - 1)) >> shift
    centres = np.roll(2.0 ** (steps // 4) * (1 + steps % 4 / 4) - 1, form.pattern(1) >> shift)
    centre = _look_up(centres, piece)
    t = _quotient(size - centre, fma(size, centre, 1))
    z = t * t
    return copysign(_look_up(np.arctan(centres), piece) + fma(t * z, polynomial(z, fitted.SHORT_ATAN), t), x)


FORMULAS: dict[tuple[str, str], Callable[..., Value]] = {
    (formula.__name__, dtype): formula for formula in (exp, normal_quantile, ndtri, arctan) for dtype in "fd"
}


class AVX512Writer(BlockWriter):
    def in_any_lane(self, condition: Value) -> Value:
        return self._any_bit(condition.text, self.lanes)  # a comparison already gives one bit a lane

    def _by_register(self, name: str, dtype: np.dtype[Any], operands: Sequence[Value | str]) -> Value:
        """An intrinsic of one register's width, on each part of the vectors. A string is an operand as it stands."""
        width, name = 64 // dtype.itemsize, f"@llvm.x86.avx512.{name.format('d' if dtype == np.float64 else 's')}.512"
        kind, parts = f"<{width} x {self.type(dtype, True)}>", []
        for start in range(0, self.lanes, width):
            args = [arg if isinstance(arg, str) else self._part(arg, start, width) for arg in operands]
            self.declare(name, kind, [arg.rsplit(" ", 1)[0] for arg in args])
            parts.append(self.emit(f"call {kind} {name}({', '.join(args)})").text)
        return self.value(self.joined(parts, width, self.type(dtype, True)), dtype)

    def _part(self, value: Value, start: int, width: int) -> str:
        part = self.shuffle(value.text, "poison", self.type(value.dtype), range(start, start + width))
        part = f"<{width} x {self.type(value.dtype, True)}> {part}"
        return f"i{width} {self.emit(f'bitcast {part} to i{width}').text}" if value.dtype == bool else part

    def look_up(self, table: Any, index: Value, row: Position) -> Value:
        dtype = np.dtype(f"f{index.dtype.itemsize}")
        kind, count = f"<{64 // dtype.itemsize} x {self.type(dtype, True)}>", dtype.itemsize // 4
        start = self._address(self.pooled(table.astype(dtype).tobytes()), kind, row * count)
        loaded = [self.emit(f"load {kind}, ptr {self._address(start, kind, k)}") for k in range(count)]
        first, *others = (f"{kind} {register.text}" for register in loaded)
        return self._by_register("vpermi2var.pd" if others else "permvar.sf", dtype, [first, index, *others])

    def _counted(self, parts: list[Value], so_far: Value) -> Value:
        return self._one_by_one("count", parts, so_far)  # as masked additions

    def scale(self, x: Value, k: Value, mask: Value) -> Value:
        """x 2^floor(k) where the mask holds, and else zero."""
        zero = self.spread(self.literal(0, x.dtype))
        return self._by_register("mask.scalef.p{}", x.dtype, [x, k, zero, mask, "i32 4"])

    def rough_reciprocal(self, x: Value) -> Value:
        """To 14 binary digits."""
        return self._by_register("rcp14.p{}", x.dtype, [x, x, f"i{64 // x.dtype.itemsize} -1"])
