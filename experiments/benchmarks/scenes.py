"""Reconstruct each scene of NAF, SAX-NeRF or R2-Gaussian in a folder, and print PSNR and SSIM as they define them.

python experiments/benchmarks/scenes.py data/cone_ntrain_50_angle_360 --method tv --device cuda
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from natsort import natsorted

import torchtomo as tt


def find_scenes(folder: Path) -> list[Path]:
    if folder.is_file():
        return [folder]
    pickles = (path for pattern in ("*.pickle", "*.pkl") for path in folder.rglob(pattern))
    folders = (path.parent for path in folder.rglob("meta_data.json"))
    return natsorted(path for path in (*pickles, *folders) if not path.name.startswith("."))


def figures(path: Path, **options) -> list[float]:
    scene, began = tt.read_scene(path), time.perf_counter()
    volume = tt.reconstruct(scene.scan, grid=scene.grid, **options).image
    float(volume.sum())  # which waits for a GPU
    seconds = time.perf_counter() - began
    return [*scene.scores(volume).values(), seconds]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--method", default="auto", help="as for reconstruct")
    parser.add_argument("--prior", help="'learned', or the prior.pt of a denoiser")
    parser.add_argument("--iterations", type=int)
    parser.add_argument("--weight", type=float)
    parser.add_argument("--device")
    options = vars(parser.parse_args(arguments))
    if not (paths := find_scenes(folder := options.pop("folder"))):
        parser.error(f"{folder} holds no .pickle and no meta_data.json.")
    print("| Scene | PSNR, dB | SSIM of NAF and SAX-NeRF | SSIM of R2-Gaussian | Seconds |\n|---|---|---|---|---|")
    line, rows = "| {} | {:.2f} | {:.4f} | {:.4f} | {:.1f} |", []
    for path in paths:
        name = path.name if path == folder else path.relative_to(folder)
        try:
            rows.append(figures(path, **options))
            print(line.format(name, *rows[-1]), flush=True)
        except (OSError, ValueError) as error:
            print(f"| {name} | {error} | | | |", flush=True)
    if rows:
        print(line.format(f"Mean of {len(rows)}", *np.mean(rows, 0)))
    return int(len(rows) < len(paths))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    raise SystemExit(main())
