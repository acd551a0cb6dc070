"""What a scanner says of its scan, in the same terms for every vendor."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..raw import ScanError


@dataclass
class Sidecar:
    """Lengths are in mm. Pixels are those of the stored images, and count from 0 at the top left.

    `hints` are values of "axis", "roll" or "central_row" whose sign rests on the vendor's convention, so the data
    have the last word on them. `stated` is shown to the user and otherwise not used.
    """

    vendor: str
    path: Path
    source_to_origin: float
    source_to_detector: float
    pitches: dict[tuple[int, int] | None, tuple[float, float]]  # of rows and bins, for each size the images may have
    degrees: np.ndarray
    prefix: str = ""  # of the images' names, before their numbers
    folder: str = ""  # of the images, relative to the sidecar's
    angle_file: Path | None = None
    open_beam: float | None = None
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    flips: tuple[bool, bool] = (False, False)  # of rows and of bins, which come before the turns
    quarter_turns: int = 0  # clockwise, that make the axis upright
    hints: dict[str, float] = field(default_factory=dict)
    stated: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def take_angles(self, path: Path, logged: np.ndarray) -> None:
        """Replace the nominal angles by those that the scanner logged, in degrees. They keep the nominal start."""
        if len(logged) - len(self.degrees) not in (0, 1):
            self.warnings.append(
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


def refuse_helix(path: Path, trajectory: str) -> None:
    if any(word in trajectory.lower() for word in ("heli", "spiral", "vortex")):
        raise ScanError(
            f"{path} describes a helical scan ({trajectory[:40]!r}), whose climb cannot be read from it. Give the "
            "geometry in a TOML file with angles, the distances, bin_size and rise."
        )
