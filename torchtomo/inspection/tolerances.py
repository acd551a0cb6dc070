"""What a good part may have at most, or must have at least."""

import difflib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import check_number
from ..io.readers.text.geometry_files import parse_toml
from ..io.units import convert, length_unit

QUANTITIES = ("pore_diameter", "porosity", "deviation", "wall")


@dataclass(frozen=True, kw_only=True)
class _Tolerances:
    pore_diameter: float | None = None
    porosity: float | None = None
    deviation: float | None = None
    wall: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.stated().items():
            if name == "porosity" and isinstance(value, int | float) and value >= 1:
                raise ValueError(f'porosity is a fraction, but it is {value}. Write {value / 100:g} or "{value}%".')
            object.__setattr__(self, name, check_number(name, value, positive=True))

    def stated(self) -> dict[str, float]:
        """Return the limits that are set, by name."""
        return {name: getattr(self, name) for name in QUANTITIES if getattr(self, name) is not None}


@dataclass(frozen=True, kw_only=True)
class Region(_Tolerances):
    """A box or a ball in the model's coordinates, within which its limits replace those of the whole part.

    Parameters
    ----------
    name : str
    box : ((x, y, z), (x, y, z)), optional
        Two opposite corners.
    centre : (x, y, z), optional
    radius : float, optional
        A ball, in place of the box.
    pore_diameter, porosity, deviation, wall : float, optional
        As for `Limits`.

    Examples
    --------
    >>> Region(name="boss", centre=(0, 0, 0), radius=2, wall=1.0).contains([[1, 1, 1], [2, 2, 2]]).tolist()
    [True, False]
    """

    name: str = "region"
    box: Sequence[Sequence[float]] | None = None
    centre: Sequence[float] | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        is_box = self.box is not None
        if (self.centre is None, self.radius is None) != (is_box, is_box):
            raise ValueError("a region needs either box = [[x, y, z], [x, y, z]], or centre = [x, y, z] and radius.")
        if is_box:
            corners = np.sort(_coordinates("box", self.box, (2, 3)), 0)
            object.__setattr__(self, "box", tuple(map(tuple, corners.tolist())))
        else:
            object.__setattr__(self, "centre", tuple(_coordinates("centre", self.centre, (3,)).tolist()))
            object.__setattr__(self, "radius", check_number("radius", self.radius, positive=True))
        if not self.stated():
            raise ValueError(f"a region needs at least one of {', '.join(QUANTITIES)}.")

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Tell which of the points (n, 3) lie in the region."""
        points = np.asarray(points, np.float64)
        if self.box is None:
            return np.less_equal(np.linalg.norm(points - np.asarray(self.centre), axis=-1), np.asarray(self.radius))
        return np.asarray(((points >= self.box[0]) & (points <= self.box[1])).all(-1))


@dataclass(frozen=True, kw_only=True)
class Limits(_Tolerances):
    """The limits that a good part keeps.

    Parameters
    ----------
    pore_diameter : float, optional
        The largest pore or other compact defect, as the diameter of a ball of its volume.
    porosity : float, optional
        The largest fraction of the volume that may be pores.
    deviation : float, optional
        The farthest that the surface may lie from the model's, on either side.
    wall : float, optional
        The least thickness of a wall.
    regions : sequence of Region
        Places with limits of their own. Where they overlap, the last one holds.
    unit : str, optional
        The unit of every length and coordinate here. By default it is the scan's.

    Examples
    --------
    >>> boss = Region(name="boss", centre=(0, 0, 0), radius=5, pore_diameter=0.5)
    >>> Limits(pore_diameter=1.5, regions=[boss]).at("pore_diameter", [[0, 0, 1], [0, 0, 9]]).tolist()
    [0.5, 1.5]
    """

    regions: Sequence[Region] = ()
    unit: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "regions", tuple(self.regions))
        if self.unit is not None and length_unit(self.unit) is None:
            raise ValueError(f"unit must be a length such as 'mm', 'um' or 'inch', but it is {self.unit!r}.")
        if not self.stated() and not self.regions:
            raise ValueError(f"no limit is set. Set at least one of {', '.join(QUANTITIES)}.")

    def zones(self, quantity: str, points: ArrayLike) -> list[tuple[str | None, float, np.ndarray]]:
        """Return each limit on a quantity: its region's name or None, its value, and the points that it holds for."""
        free, zones = np.ones(len(np.asarray(points)), bool), []
        for region in reversed(self.regions):
            if quantity in region.stated():
                inside = region.contains(points)
                zones.append((region.name, region.stated()[quantity], free & inside))
                free = free & ~inside
        whole = [(None, self.stated()[quantity], free)] if quantity in self.stated() else []
        return [*whole, *reversed(zones)]

    def at(self, quantity: str, points: ArrayLike) -> np.ndarray:
        """Return the limit at each of the points (n, 3) of the model, or NaN where none is set."""
        values = np.full(len(np.asarray(points)), np.nan)
        for _, value, where in self.zones(quantity, points):
            values[where] = value
        return values

    def as_dict(self) -> dict[str, Any]:
        """Return plain values, which `read_limits` takes."""
        table = asdict(self, dict_factory=lambda pairs: {key: value for key, value in pairs if value is not None})
        return {key: value for key, value in table.items() if value != ()}


LimitsLike = Limits | Mapping[str, Any] | str | os.PathLike[str]


def read_limits(limits: LimitsLike, *, to: str | None = None) -> Limits:
    """Read limits from a TOML file or a dict, whose keys are the parameters of `Limits` and `Region`.

    Parameters
    ----------
    limits : path, dict or Limits
        A porosity may be written as "0.5%".
    to : str, optional
        The unit to convert to. Limits of no stated unit are taken to be in it.

    Examples
    --------
    >>> read_limits({"deviation": 0.01, "porosity": "0.5%", "unit": "inch"}, to="mm").stated()
    {'porosity': 0.005, 'deviation': 0.254}
    """
    if not isinstance(limits, Limits):
        if not isinstance(limits, Mapping | str | os.PathLike):
            raise TypeError(f"limits must be a dict or a TOML file's path, but it is a {type(limits).__name__}.")
        table = limits if isinstance(limits, Mapping) else parse_toml(Path(limits).expanduser(), "deviation = 0.4")
        try:
            limits = _from_table(table)
        except (TypeError, ValueError) as error:
            raise ValueError(f"in {'the limits' if table is limits else limits}, {error}") from None
    scale = convert(1.0, limits.unit, to)

    def scaled(part: Any) -> Any:
        names = [
            name for name in ("pore_diameter", "deviation", "wall", "box", "centre", "radius") if hasattr(part, name)
        ]
        lengths = {name: np.multiply(value, scale) for name in names if (value := getattr(part, name)) is not None}
        return replace(part, **lengths)

    return replace(scaled(limits), regions=[*map(scaled, limits.regions)], unit=length_unit(to) or limits.unit)


def _from_table(table: Mapping[str, Any]) -> Limits:
    if isinstance(inner := table.get("limits"), Mapping):  # a heading that only groups the keys
        table = {**{key: value for key, value in table.items() if key != "limits"}, **inner}
    values = _values(table, ("regions", "unit"))
    rows = values.pop("regions", ())
    if isinstance(rows, Mapping):  # [regions.boss], in place of [[regions]] and a name
        rows = [{"name": name, **row} if isinstance(row, Mapping) else None for name, row in rows.items()]
    if not isinstance(rows, list | tuple) or not all(isinstance(row, Mapping | Region) for row in rows):
        raise ValueError("regions must be a list of tables. Begin each with [[regions]].")
    regions = []
    for number, row in enumerate(rows, 1):
        if isinstance(row, Mapping):
            name = str(row.get("name", f"region {number}"))
            try:
                row = Region(**_values({**row, "name": name}, ("name", "box", "centre", "radius")))
            except (TypeError, ValueError) as error:
                raise ValueError(f"under {name!r}: {error}") from None
        regions.append(row)
    return Limits(**values, regions=regions)


def _values(table: Mapping[str, Any], others: tuple[str, ...]) -> dict[str, Any]:
    """A misspelt limit is refused, since a part would pass without it."""
    values, known = {}, (*QUANTITIES, *others)
    for key, value in table.items():
        name = {"region": "regions", "center": "centre"}.get(key, key)
        if name not in known:
            close = difflib.get_close_matches(str(key)[:100].lower(), known, 1, 0.5)
            hint = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(known)}."
            raise ValueError(f"{str(key)[:100]!r} is not a key. {hint}")
        if name in values:
            raise ValueError(f"{name} is given under two spellings. Keep one.")
        number = re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", value) if isinstance(value, str) else None
        if number and name in (("porosity",) if number[2] else (*QUANTITIES, "radius")):
            value = float(number[1]) / (100 if number[2] else 1)
        values[name] = value
    return values


def _coordinates(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    try:
        numbers = np.array(value, np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.shape != shape or np.isnan(numbers).any():
        form = "[x, y, z]" if len(shape) == 1 else "[[x, y, z], [x, y, z]]"
        raise ValueError(f"{name} must be {form}, but it is {value!r:.100}.")
    return numbers
