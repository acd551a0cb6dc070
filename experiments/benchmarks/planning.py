"""Test what `torchtomo plan` promises: put pores of the planned size into parts, and count those that are found.

python experiments/benchmarks/planning.py MODEL...
"""

import sys
import warnings
from contextlib import suppress

import numpy as np

import torchtomo as tt
from torchtomo.inspection import Exposure, read_model, simulate_scan
from torchtomo.inspection.planning import plan_views
from torchtomo.inspection.radiography import centred, fitted_beam, placed_pores

SETTINGS = {"nylon": 80, "aluminium": 120, "steel": 160}  # kV
SIZE, PORES, APART, NEAR = 192, 10, 16, 3  # the last two in pixels


def main(paths):
    warnings.simplefilter("ignore")
    for material, kilovolts in SETTINGS.items():
        exposure, hits = Exposure(materials=material, kilovolts=kilovolts), {1.0: [], 1.25: []}
        for seed, path in enumerate(paths):
            model = read_model(path, to="mm")
            beam = fitted_beam(model, size=SIZE)
            pixel, (planned,) = (
                beam.bin_size / beam.magnification,
                plan_views(model, [beam], exposure, centred(model))[1],
            )
            for factor, found in hits.items():
                pores = []
                for index in np.random.default_rng(seed).permutation(np.flatnonzero(~planned.blind))[:400]:
                    pore = np.array([factor * planned.diameters[index], *planned.points[index]])
                    if len(pores) < PORES and all(np.linalg.norm((pore - p)[1:]) > APART * pixel for p in pores):
                        with suppress(ValueError):  # it would break the surface
                            pores.append(placed_pores(model, [pore], 0)[0, :4])
                defects = tt.inspect(simulate_scan(model, beam, exposure, pores=pores, seed=seed), model).defects
                places = np.reshape([(row.x, row.y, row.z) for row in defects], (-1, 3))
                found += [np.linalg.norm(places - p[1:], axis=1).min(initial=np.inf) < NEAR * pixel for p in pores]
        print(material, {factor: f"{sum(found)} of {len(found)}" for factor, found in hits.items()}, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
