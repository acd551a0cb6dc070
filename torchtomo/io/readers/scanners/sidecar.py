"""What a scanner says of its scan, in the same terms for every vendor."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..raw import Obstacle, Shifts

DIMENSIONS = ("source_to_origin", "source_to_detector", "bin_size")

_HELICAL = ("heli", "spiral", "vortex")


@dataclass
class Sidecar:
    """Lengths are in mm and angles in degrees. What could not be read is NaN or empty, and has an obstacle.

    The places on the detector count from its centre, to the right and upwards as seen from the source. `stated` is
    shown to the user and otherwise not used.
    """

    vendor: str
    path: Path
    prefix: str = ""  # of the images' names, before their numbers
    folder: str = ""  # of the images, relative to the sidecar's
    source_to_origin: float = math.nan
    source_to_detector: float = math.nan
    # Of rows and bins, for each size that the stored images may have.
    pitches: dict[tuple[int, int] | None, tuple[float, float]] = field(default_factory=dict)
    degrees: np.ndarray = field(default_factory=lambda: np.empty(0))
    angle_file: Path | None = None
    turns_object: bool = False  # as in `RawScan`
    flips: tuple[bool, bool] = (False, False)  # of rows and of bins, which come before the turns
    quarter_turns: int = 0  # clockwise, that make the axis upright
    axis: float = 0.0  # the place of the rotation axis, level with the source
    foot: tuple[float, float] | None = None  # the place that is nearest to the source, if its signs are settled
    central_row: float = 0.0  # the height of that place, if the data are to have the last word on it
    counts_from_centre: bool = True  # or else `axis` and `central_row` count from the top left corner
    roll: float = 0.0  # by which the top of the axis leans to the right
    lean: float = 0.0  # by which it leans away from the source
    pitch: float = 0.0  # as in `RawScan`
    shifts: Shifts | None = None  # one for each of `degrees`
    parts: int = 1  # scans at different heights, of which this is one
    open_beam: float | None = None
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    stated: dict[str, str] = field(default_factory=dict)
    angle_warnings: list[str] = field(default_factory=list)
    obstacles: list[Obstacle] = field(default_factory=list)

    @property
    def magnification(self) -> float:
        return self.source_to_detector / self.source_to_origin

    @contextmanager
    def reading(self, *options: str) -> Iterator[None]:
        """Read what these options replace. A fault in it only stops someone who does not give them all."""
        try:
            yield
        except ValueError as error:
            self.obstacles += [Obstacle("", str(error), (option,)) for option in options]

    def refuse(self, name: str, value: object, why: str, *options: str) -> None:
        """Note a field that cannot be applied, and the options of which any takes its place."""
        self.obstacles.append(Obstacle(name, f"{self.path} has {name} = {value!s:.40}, {why}.", options))

    def refuse_helix(self, name: str, trajectory: str) -> None:
        if any(word in trajectory.lower() for word in _HELICAL):
            self.refuse(name, trajectory, "a helical scan whose climb cannot be read from it", "rise")

    def turn(self, name: str, degrees: float) -> None:
        """Note that the images are to be turned clockwise."""
        if degrees % 90:
            self.refuse(name, f"{degrees:g}", "but only quarter turns can be undone", "layout", "tilt_axis", "roll")
        else:
            self.quarter_turns = round(degrees / 90) % 4

    def set_axis_direction(self, right: float, ahead: float, up: float) -> None:
        right, ahead, up = np.copysign(1, up) * np.array([right, ahead, up])
        self.roll = math.degrees(math.atan2(right, up))
        self.lean = math.degrees(math.atan2(ahead, math.hypot(right, up)))

    def take_angles(self, path: Path, logged: np.ndarray) -> None:
        """Replace the nominal angles by those that the scanner logged. They keep the nominal start."""
        if len(logged) - len(self.degrees) not in (0, 1):
            self.angle_warnings.append(
                f"{path} lists {len(logged)} angles, but {self.path.name} has {len(self.degrees)} views. "
                "The list was ignored, and the views are taken as evenly spaced."
            )
            return
        logged = np.unwrap(logged, period=360)[: len(self.degrees)]
        self.degrees, self.angle_file = self.degrees[0] + logged - logged[0], path


def file_beside(path: Path, *names: str) -> Path | None:
    """Return the first file of these names in the folder of `path`. Windows wrote them, so their case is arbitrary."""
    files = {file.name.lower(): file for file in path.parent.iterdir()}
    return next((file for name in names if (file := files.get(name.lower())) and file.is_file()), None)
