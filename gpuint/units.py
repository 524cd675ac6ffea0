"""Quantities of astropy and pint, as plain numbers. Neither library is imported: whoever has a quantity has done so."""

import math
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from gpuint import backend

_HOW = "as with q.to(unit), or pass plain numbers"


@dataclass(frozen=True)
class PhysicalUnit:
    """`scale` times a product of powers of base units."""

    name: str
    scale: float
    powers: Mapping[str, float]

    def __pow__(self, power: float) -> "PhysicalUnit":
        """Under the same name, which is the one that the user knows."""
        return PhysicalUnit(self.name, self.scale**power, {base: own * power for base, own in self.powers.items()})

    def equals(self, other: "PhysicalUnit") -> bool:
        return self.powers == other.powers and math.isclose(self.scale, other.scale)

    @property
    def is_angle(self) -> bool:
        return any(self.powers.keys() == {base} and self.powers[base] > 0 for base in ("rad", "radian"))


Units = Mapping[str, PhysicalUnit]  # by the name of what was given in each


@lru_cache(maxsize=256, typed=True)
def _of_astropy(unit: Any) -> PhysicalUnit:
    name, reduced = str(unit), unit.decompose()
    if not hasattr(reduced, "bases"):  # a magnitude, or another logarithm
        return PhysicalUnit(name, 1.0, {name: 1})
    return PhysicalUnit(name, float(reduced.scale), dict(zip(map(str, reduced.bases), reduced.powers, strict=True)))


@lru_cache(maxsize=256, typed=True)
def _of_pint(quantity_class: Any, unit: Any) -> PhysicalUnit:
    name, (zero, one) = str(unit), (quantity_class(size, unit).to_root_units() for size in (0.0, 1.0))
    if zero.magnitude != 0:  # decibels or degrees Celsius, which no factor converts
        return PhysicalUnit(name, 1.0, {name: 1})
    return PhysicalUnit(name, float(one.magnitude), dict(one.unit_items()))


def _take_apart(value: Any) -> tuple[Any, PhysicalUnit | None]:
    if (pint := sys.modules.get("pint")) and isinstance(value, pint.Quantity):
        return value.magnitude, _of_pint(value.__class__, value.units)
    if isinstance(value, np.ndarray) and hasattr(unit := getattr(value, "unit", None), "decompose"):
        return getattr(value, "value", value), _of_astropy(unit)
    return value, None


def is_quantity(value: Any) -> bool:
    return _take_apart(value)[1] is not None


def _holds_objects(value: Any) -> bool:
    """As a list does, and an array or a pandas column may."""
    boxed = getattr(getattr(value, "dtype", None), "kind", None) == "O" and not is_quantity(value) and value.ndim > 0
    return boxed or isinstance(value, list | tuple)


def _fits_any_unit(value: Any) -> bool:
    """Zero and infinity do. What is no number is left for others to refuse."""
    array = backend.to_host(value)
    return array.dtype.kind not in "biufc" or bool(((array == 0) | ~np.isfinite(array)).all())


def _mixed(name: str, unit: PhysicalUnit, other_name: str, other: PhysicalUnit | None) -> str:
    first = f"{name} in {unit.name}, and {'also' if other_name == name else other_name}"
    second = f"in {other.name}" if other else "with no unit"
    return f"mixed units: {first} {second}. Convert them to one unit, {_HOW}."


class Stripper:
    """Takes the unit off values that must share one. Pure numbers, such as m/km or radians, are converted."""

    def __init__(self, error: type[ValueError] = ValueError) -> None:
        self.error = error
        self.units: dict[str, PhysicalUnit] = {}  # empty, or the shared unit under the first name that had it
        self.met_quantity = False
        self._bare: str | None = None  # the name of a number that had no unit

    def __call__(self, name: str, value: Any, power: float = 1) -> Any:
        """`value` is in this power of the shared unit, and may be a list of quantities."""
        if "astropy.units" not in sys.modules and "pint" not in sys.modules:
            return value
        if _holds_objects(value):
            items = [self(name, item, power) for item in value]
            return items if self.met_quantity else value
        value, unit = _take_apart(value)
        self.met_quantity |= unit is not None
        if unit and unit.is_angle and not math.isclose(unit.scale, 1):
            raise self.error(
                f"{name} is in {unit.name}, but NumPy takes plain angles for radians: convert it to radians, {_HOW}."
            )
        if unit and unit.powers and not unit.is_angle:
            self.share(name, unit ** (1 / power))
            return value
        if self._bare is None and not _fits_any_unit(value):
            self.share(name, None)
        return value * unit.scale if unit and unit.scale != 1 else value

    def share(self, name: str, unit: PhysicalUnit | None) -> None:
        """Note that `name` is in this unit, or in none."""
        for first, earlier in self.units.items():
            if unit is None or not unit.equals(earlier):
                raise self.error(_mixed(first, earlier, name, unit))
        if unit is None:
            self._bare = name
        elif self._bare is not None:
            raise self.error(_mixed(name, unit, self._bare, None))
        elif not self.units:
            self.units = {name: unit}


def split(name: str, value: Any) -> tuple[Any, Units]:
    """For a value that shares its unit with no other."""
    strip = Stripper()
    return strip(name, value), strip.units


def pure(name: str, value: Any) -> Any:
    """For a value that can have no dimension."""
    plain, units = split(name, value)
    if units:
        raise ValueError(f"{name} is in {units[name].name}, but it can have no unit: pass a pure number.")
    return plain


def labelled(owner: str, units: Units) -> Units:
    """Under names that say whose they are, where several things have a mean or edges."""
    return {f"{name} of {owner}": unit for name, unit in units.items()}


def shared(*parts: Units) -> Units:
    """The one unit, if any, of things that are compared with one another."""
    strip = Stripper()
    for part in parts:
        for name, unit in part.items():
            strip.share(name, unit)
    return strip.units


def require_coherent(units: Units) -> None:
    """The parts of a call may measure different things, but not one thing in two ways, as with km and 1/m^2."""
    for (name, unit), (other_name, other) in combinations(units.items(), 2):
        for base in unit.powers.keys() & other.powers.keys():
            alike = other ** (unit.powers[base] / other.powers[base])
            if unit.powers == alike.powers and not unit.equals(alike):
                raise ValueError(_mixed(name, unit, other_name, other))


def warn_dropped(units: Units, stacklevel: int) -> None:
    """One warning for a whole call. `stacklevel` is as the caller would pass it to `warnings.warn`."""
    if units:
        require_coherent(units)
        given = ", ".join(f"{name} in {unit.name}" for name, unit in units.items())
        warnings.warn(
            f"Units are dropped, not converted: {given}. Functions get plain numbers, and the result is a plain number "
            "in the units that follow from these. Passing and returning plain numbers silences this.",
            stacklevel=stacklevel + 1,
        )
