"""What the paper scripts share: their arguments, logs, tables and figures."""

import argparse
import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import torchtomo as tt

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
T = TypeVar("T")


class Run:
    """One run of a script, set up from the command line. Results are written as soon as they are there."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="run every experiment at a toy size, with no logs")
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument(
            "--output",
            type=Path,
            help=f"by default experiments/papers/results/{name}, or out/papers/{name} with --quick",
        )
        arguments = parser.parse_args()
        self.quick: bool = arguments.quick
        self.seed: int = arguments.seed
        self.output: Path = arguments.output or (ROOT / "out" / "papers" if self.quick else HERE / "results") / name
        self.output.mkdir(parents=True, exist_ok=True)
        self._logs = ROOT / "logs" / "papers" / name / time.strftime("%Y%m%d-%H%M%S")
        command = f"python experiments/papers/{name}.py{' --quick' * self.quick} --seed {self.seed}"
        self._text = f"# Results of `{command}`\n"

    def pick(self, full: T, quick: T) -> T:
        """Return the setting of this mode."""
        return quick if self.quick else full

    def log(self, label: str, **options: Any) -> list[tt.Callback]:
        """Return the callbacks that log one reconstruction of a full run. `options` go to `TensorBoard`."""
        return [] if self.quick else [tt.TensorBoard(self._logs / label, **options)]

    def reconstruct(self, A: tt.Projector, b: Tensor, **options: Any) -> tt.Reconstruction:
        """Return what the automatic method makes of the same data. The tables give its errors, so it need not warn."""
        is_discrete = bool({"levels", "materials"} & set(options))
        brief = {"iterations": 20, "chains": 1, "smoothness": 3.0} if self.quick and is_discrete else {}
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return tt.reconstruct(tt.Scan(b, A.beam), grid=A.grid, seed=self.seed, **brief, **options)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, digits: int = 3) -> None:
        """Print a Markdown table and add it to tables.md, with floats to so many significant digits."""
        lines = [header, ["---"] * len(header), *([_cell(value, digits) for value in row] for row in rows)]
        text = f"\n## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
        print(text, end="", flush=True)
        self._text += text
        (self.output / "tables.md").write_text(self._text, encoding="utf-8")

    def save(self, name: str, figure: Figure) -> None:
        """Write a figure as a PNG of 256 colours, which is small enough to commit."""
        path = self.output / f"{name}.png"
        figure.savefig(path, dpi=90)
        with Image.open(path) as picture:
            picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)

    def images(self, name: str, images: Mapping[str, Tensor], *, columns: int = 4, **options: Any) -> None:
        """Save titled images side by side. `options`, such as ``vmin`` and ``vmax``, go to ``imshow``."""
        figure, axes = panels(len(images), columns=columns, size=(2.4, 2.6))
        for axis, (title, image) in zip(axes, images.items(), strict=True):
            axis.imshow(image.detach().cpu().numpy(), **{"cmap": "gray", **options})
            axis.set_title(title, fontsize=10)
            axis.set_axis_off()
        self.save(name, figure)


def panels(count: int = 1, *, columns: int = 3, size: tuple[float, float] = (4.0, 3.2)) -> tuple[Figure, list[Any]]:
    """Return a figure and a list of `count` axes, each of `size` inches."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((columns * size[0], rows * size[1]), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _cell(value: object, digits: int) -> str:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and math.isnan(value):
        return "–"
    return f"{float(f'{value:.{digits}g}'):,.12g}" if isinstance(value, float) else str(value)
