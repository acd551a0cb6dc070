"""How well and how fast `tt.inspect` measures parts. Lengths are in pixels at the axis.

    python experiments/benchmarks/inspection.py simulated rows.jsonl   # resumes, and prints the tables
    python experiments/benchmarks/inspection.py measured
    python experiments/benchmarks/inspection.py speed

Seeds below 2000 were used in development.
"""

import argparse
import itertools
import json
import time
from pathlib import Path

import numpy as np
import tifffile
import trimesh
from made_parts import FAMILIES, circle, drawn, laminography, made, sized
from objects import DATA
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes
from timing import print_table

import torchtomo as tt

SIZE, RADIUS = 256, 105
LIMITS = {"pore_diameter": 3.5, "deviation": 1.5}
SCANS = {  # the beam, and the part's flaws
    "flawless": (circle(6, SIZE), {}),
    "3 views": (circle(3, SIZE), {}),
    "laminography": (laminography(6, SIZE), {}),
    "pores": (circle(6, SIZE), {"warp": 0.5, "pores": (1.5, 2, 2, 3, 3, 4, 6)}),
    "more pores": (circle(6, SIZE), {"warp": 0.5, "pores": (1.5, 1.75, 2, 2, 2.5, 3, 3, 3.5, 5)}),
    "good": (circle(6, SIZE), {"warp": 0.5, "pores": (2.1,), "dent": 0.4}),
    "porous": (circle(6, SIZE), {"warp": 0.5, "pores": (4.9,)}),
    "dented": (circle(6, SIZE), {"warp": 0.5, "dent": 2.1}),
    "swollen": (circle(6, SIZE), {"warp": 0.5, "dent": -2.1}),
}


def models(seed, each):
    """Yield `each` part of every family, and the CAD models if they are there."""
    for number in range(each):
        for family in FAMILIES:
            yield f"{family} {seed + number}", lambda f=family, n=number: drawn(f, seed + n, RADIUS)
        for path in sorted((DATA / "cad").glob("*.stl"))[: 6 * (number == 0)]:
            yield path.name, lambda path=path: sized(trimesh.load_mesh(path), RADIUS)


def placed(pose, points):
    return points @ pose[:3, :3].T + pose[:3, 3]


def score(model, seed, kind):
    """Inspect one scan, and return how far the result is from the truth."""
    beam, flaws = SCANS[kind]
    truth, start = made(model, seed, beam, **flaws), time.process_time()
    found = tt.inspect(truth.scan, model, limits=LIMITS | {"porosity": 0.5})
    seconds, relative = time.process_time() - start, np.linalg.solve(found.pose, truth.pose)
    expected = truth.deviations + ((placed(relative, truth.points) - truth.points) * truth.normals).sum(1)
    errors = found.deviation(truth.points) - expected
    _, nearest = trimesh.Trimesh(found.surface.vertices, process=False).kdtree.query(truth.points)
    places = np.reshape([(defect.x, defect.y, defect.z) for defect in found.defects], (-1, 3))
    apart = np.linalg.norm(places[:, None] - truth.pores[:, :3], axis=2)
    defects = [
        defect._asdict()
        | {
            "true": truth.pores[row.argmin(), 3] if row.min(initial=9) <= 2 else None,
            "off": row.min(initial=9),
            "to dent": np.linalg.norm(place - truth.points[0]) if "dent" in flaws else 999,
        }
        for defect, row, place in zip(found.defects, apart, places, strict=True)
    ]
    detectable = found.detectability
    smallest = [
        float(detectable.diameters[np.linalg.norm(detectable.points - row[:3], axis=1).argmin()]) for row in truth.pores
    ]
    return {
        "pose": np.linalg.norm(placed(relative, model.vertices) - model.vertices, axis=1).max(),
        "deviation": np.sqrt(np.mean(errors**2)),
        "covered": np.mean(abs(errors) < 1.645 * found.surface.uncertainty[nearest]),
        "top": [expected[0], errors[0]],
        "truth": {
            "pore_diameter": truth.pores[:, 3].max(initial=0),
            "deviation": abs(expected).max(),
            "porosity": np.pi / 6 * (truth.pores[:, 3] ** 3).sum() / model.volume,
        },
        "checks": {check.limit: [check.low, check.found, check.high] for check in found.checks},
        "pores": [
            [row[3], least, bool(apart[:, k].min(initial=9) <= 2)]
            for k, (row, least) in enumerate(zip(truth.pores, smallest, strict=True))
        ],
        "defects": defects,
        "detectable": [detectable.median, detectable.worst],
        "outcome": found.outcome,
        "verdict": found.verdict,
        "misfit": found.misfit,
        "seconds": seconds,
    }


def simulated(path, seed, each, kinds):
    rows = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for number, (name, draw) in enumerate(models(seed, each)):
        left = [kind for kind in kinds if not any((row["part"], row["kind"]) == (name, kind) for row in rows)]
        model = draw() if left else None
        for kind in left:
            rows.append(
                {"part": name, "kind": kind} | score(model, seed * 1000 + 10 * number + [*SCANS].index(kind), kind)
            )
            with path.open("a") as file:
                print(json.dumps(rows[-1], default=float), file=file)
    print_table(["", f"{len(rows)} scans of {len({row['part'] for row in rows})} parts"], summary(rows))


def summary(rows):
    def share(hits):
        hits = list(hits)
        return f"{sum(hits)} of {len(hits)}"

    for kind in "flawless", "3 views", "laminography":
        if errors := [row["pose"] for row in rows if row["kind"] == kind]:
            yield (
                f"Poses within 0.1, {kind}",
                f"{share(np.less(errors, 0.1))}; median {np.median(errors):.3f}, worst {max(errors):.3f}",
            )
    warped = [row for row in rows if "warp" in SCANS[row["kind"]][1]]
    yield "Poses of warped parts within 1", share(row["pose"] < 1 for row in warped)
    pores, defects = [pore for row in rows for pore in row["pores"]], [one for row in rows for one in row["defects"]]
    for low, high in (3, 9), (2.1, 2.5), (2, 2), (1.5, 1.75):
        yield f"Pores found, of {low} to {high}", share(hit for size, _, hit in pores if low <= size <= high)
    yield "Pores found that were said to be detectable", share(hit for size, least, hit in pores if size >= least)
    false = [one for one in defects if one["true"] is None and (one["to dent"] > 25 or one["kind"] == "pore")]
    yield (
        "False pores; other false defects",
        f"{sum(one['kind'] == 'pore' for one in false)}; {sum(one['kind'] != 'pore' for one in false)}",
    )
    for low, high in (0.5, 0.9), (0.9, 0.99), (0.99, 1.01):
        if own := [one for one in defects if low <= one["probability"] < high and (one["true"] or one in false)]:
            said = np.mean([one["probability"] for one in own])
            yield (
                f"Real, of those with a probability from {low}",
                f"{share(bool(one['true']) for one in own)}; said {said:.0%}",
            )
    if true := [one for one in defects if one["true"]]:
        yield "Called pores", share(one["kind"] == "pore" for one in true)
        yield "Median error of a diameter", f"{np.median([abs(one['diameter'] / one['true'] - 1) for one in true]):.1%}"
        yield (
            "90% intervals that hold",
            share(one["diameter_low"] <= one["true"] <= one["diameter_high"] for one in true),
        )
        yield "90% bounds on a place that hold", share(one["off"] <= one["position_error"] for one in true)
    if warped:
        errors = [row["deviation"] for row in warped]
        yield "Deviation, RMS error", f"median {np.median(errors):.3f}, worst {max(errors):.3f}"
        yield "Its 90% intervals that hold", f"{np.mean([row['covered'] for row in warped]):.1%}"
    if tops := [abs(row["top"][1]) for row in rows if row["kind"] in ("dented", "swollen")]:
        yield "Error at the top of a dent or bump of 2.1", f"median {np.median(tops):.2f}, worst {max(tops):.2f}"
    ratios = [max(row["truth"][key] / limit for key, limit in LIMITS.items()) for row in warped]
    for name, own in (
        ("1.4 times over a limit", np.greater_equal(ratios, 1.399)),
        ("under 0.6 of both", np.less_equal(ratios, 0.601)),
    ):
        outcomes = [row["outcome"] for row, is_own in zip(warped, own, strict=True) if is_own]
        yield f"Parts {name}", ", ".join(f"{outcomes.count(one)} {one}" for one in ("pass", "undecided", "fail"))
    for key in *LIMITS, "porosity":
        bounds = [(row["truth"][key], *row["checks"][key]) for row in warped if row["checks"]]
        yield f"True {key} within its check's bounds", share(low <= true <= high for true, low, _, high in bounds)
    yield "Verdicts that are sound", share(row["verdict"] == "sound" for row in rows)
    yield (
        "Seconds of one core",
        f"median {np.median([row['seconds'] for row in rows]):.1f}, most {max(row['seconds'] for row in rows):.1f}",
    )


def mesh_of(mask, voxel):
    vertices, faces = marching_cubes(ndimage.gaussian_filter(np.pad(mask, 3).astype("f4"), 0.6), 0.5001)[:2]
    mesh = trimesh.Trimesh((vertices - 3 - (np.array(mask.shape) - 1) / 2)[:, ::-1] * [voxel, -voxel, -voxel], faces)
    if mesh.volume < 0:
        mesh.invert()
    return mesh


def measured(seeds):
    """Six views over half a turn, from another first view for each seed, against meshes of the reference labels.

    For a full turn, every other view is taken from the opposite side.
    """

    def rows():
        for name, voxel, step, turns in ("molar", 1.0, 50, [0]), ("cylinder", 0.49944, 30, [0, 180]):
            labels, full = (
                tifffile.imread(DATA / "cone" / name / "reference_labels.tif"),
                tt.read_scan(DATA / "cone" / name),
            )
            for masks in [labels == 1, labels == 2], [labels > 0]:
                for seed, turn in itertools.product(seeds, turns):
                    views, pose = [13 * seed % step + step * k + turn * (k % 2) for k in range(6)], np.eye(4)
                    pose[:3, :3], pose[:3, 3] = Rotation.random(rng=seed).as_matrix(), (10, -20, 5)
                    meshes = [mesh_of(mask, voxel).apply_transform(pose) for mask in masks]
                    found = tt.inspect(tt.Scan(full.sinogram[:, views], full.beam[views], unit=full.unit), meshes)
                    vertices = np.concatenate([mesh.vertices for mesh in meshes])
                    errors = np.linalg.norm(placed(found.pose - np.linalg.inv(pose), vertices), axis=1) / voxel
                    rms, smallest = float(np.sqrt(np.mean(errors**2))), found.detectability.median / voxel
                    yield (
                        name + ", full turn" * (turn > 0),
                        len(masks),
                        seed,
                        float(errors.max()),
                        rms,
                        len(found.defects),
                        smallest,
                        found.verdict,
                    )

    print_table(["Scan", "Meshes", "Seed", "Worst vertex", "RMS", "Defects", "Smallest pore", "Verdict"], rows())


def speed(size, rival):
    """Time the first and a further part of a batch, and `reconstruct` on the same scan."""
    model, times = drawn("bracket", 1000, RADIUS * size / SIZE), {}
    scans = [made(model, seed, circle(6, size), warp=0.5, pores=(2, 3, 4)).scan for seed in (1000, 1001)]
    start = time.perf_counter()
    first = tt.inspect(scans[0], model)
    times["The first part"], start = time.perf_counter() - start, time.perf_counter()
    tt.inspect(scans[1], model, limits=LIMITS, calibration=first.calibration)
    times["A further part"], start = time.perf_counter() - start, time.perf_counter()
    print_table([f"6 views of {size}², {len(model.faces):,} triangles", "Seconds"], times.items())
    if rival:
        tt.reconstruct(scans[1])
        print(f"| `reconstruct` | {time.perf_counter() - start:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["simulated", "measured", "speed"])
    parser.add_argument("rows", nargs="?", type=Path, default=Path("inspection.jsonl"))
    parser.add_argument("--seed", type=int, default=2000)
    parser.add_argument("--each", type=int, default=3, help="parts of each family, or poses of each measured scan")
    parser.add_argument("--kinds", nargs="+", choices=list(SCANS), default=list(SCANS))
    parser.add_argument("--size", type=int, default=SIZE, help="of the views that are timed")
    parser.add_argument("--alone", action="store_true", help="do not time reconstruct")
    given = parser.parse_args()
    if given.what == "simulated":
        simulated(given.rows, given.seed, given.each, given.kinds)
    elif given.what == "measured":
        measured(range(given.seed, given.seed + given.each))
    else:
        speed(given.size, not given.alone)
