"""The scenes are written here, with rays placed as the three projects' renderers place them."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchtomo as tt
from torchtomo.io.readers.containers.pickles import read_pickle

BALL, RADIUS, SHAPE, ANGLES = np.array([0.2, -0.15, 0.1]), 0.4, (16, 18, 14), np.arange(12) * np.pi / 6
SCANNER = {"mode": "cone", "DSD": 7.0, "DSO": 5.0, "nDetector": [20, 24], "nVoxel": list(SHAPE), "filter": None}
SCANNER |= {"offOrigin": [0, 0, 0], "offDetector": [0.2, 0]}
POINTS = np.stack(np.meshgrid(*(0.1 * (np.arange(n) - (n - 1) / 2) for n in SHAPE), indexing="ij"), -1)
VOLUME = (0.5 + 10 * (RADIUS - np.linalg.norm(POINTS - BALL, axis=-1))).clip(0, 1).astype(np.float32)


def view(angle):
    """A camera on a circle about z looks at the origin. Its columns run to the right and its rows downwards."""
    out, right = np.array([np.cos(angle), np.sin(angle), 0]), np.array([-np.sin(angle), np.cos(angle), 0])
    down, across = 0.125 * (np.mgrid[:20, :24] - np.array([9.5, 11.5])[:, None, None])[..., None]
    ray = (across + 0.2) * right - down * np.eye(3)[2] - 7 * out
    miss = np.linalg.norm(np.cross(BALL - 5 * out, ray), axis=-1) / np.linalg.norm(ray, axis=-1)
    return 2 * np.sqrt((RADIUS**2 - miss**2).clip(0)).astype(np.float32)


def write_pickle(folder, protocol=5, **changes):
    lengths = {"DSD": 7000.0, "DSO": np.float64(5000), "dDetector": [125, 125], "dVoxel": [100] * 3}
    parts = {"train": ANGLES, "val": ANGLES[:2] + 0.1}
    views = {name: {"angles": one, "projections": np.stack([view(a) for a in one])} for name, one in parts.items()}
    contents = SCANNER | lengths | views | {"offDetector": [200, 0], "image": np.asfortranarray(VOLUME)} | changes
    (folder / "ball.pickle").write_bytes(pickle.dumps(contents, protocol))
    return folder / "ball.pickle"


def write_folder(folder, volume="vol_gt.npy"):
    (folder := folder / "ball" / "proj_train").mkdir(parents=True)
    np.save(folder.parent / "vol_gt.npy", VOLUME)
    for index, angle in enumerate(ANGLES):
        np.save(folder / f"{index}.npy", view(angle))
    frames = [{"file_path": f"proj_train\\{index}.npy", "angle": angle} for index, angle in enumerate(ANGLES)]
    scanner = SCANNER | {"sDetector": [2.5, 3.0], "sVoxel": [1.6, 1.8, 1.4]}
    meta = {"scanner": scanner, "vol": volume, "proj_train": frames, "proj_test": frames[:2]}
    (folder.parent / "meta_data.json").write_text(json.dumps(meta))
    return folder.parent


@pytest.mark.parametrize("write", [write_pickle, write_folder])
def test_a_scenes_volume_and_its_views_show_the_ball_in_one_place(tmp_path, write):
    scene = tt.read_scene(write(tmp_path))
    assert torch.equal(scene.volume.permute(2, 1, 0), torch.from_numpy(VOLUME))
    for scan in scene.scan, scene.test_scan:
        assert isinstance(scan.beam, tt.ConeBeam)
        exact = tt.simulation.ball(RADIUS, centre=tuple(BALL * [1, -1, -1])).project(scan.beam)
        torch.testing.assert_close(scan.sinogram, exact.float(), atol=2e-3, rtol=0)
    masses = (scene.volume.double().sum(others) for others in ((0, 1), (0, 2), (1, 2)))
    centre = [float(mass @ places / mass.sum()) for mass, places in zip(masses, scene.grid.centres(), strict=True)]
    assert centre == pytest.approx(BALL * [1, -1, -1], abs=0.005)


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_arrays_come_out_of_a_pickle_in_any_layout(tmp_path, protocol):
    cube = np.arange(24.0).reshape(2, 3, 4)
    arrays = [cube, cube.T, cube[:, ::-1], cube.transpose(1, 2, 0), cube.astype(">i2"), cube > 5]
    (tmp_path / "a").write_bytes(pickle.dumps([np.float32(1.5), *arrays], protocol))
    number, *found = read_pickle(tmp_path / "a")
    assert (number, [one.values.tolist() for one in found]) == (1.5, [one.tolist() for one in arrays])


def test_a_pickle_runs_no_code(tmp_path):
    class Writing:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(ValueError, match="could run code"):
        tt.read_scene(write_pickle(tmp_path, filter=Writing()))
    with pytest.raises(ValueError, match="only numbers are read"):
        tt.read_scene(write_pickle(tmp_path, image=np.array([None])))
    assert not (tmp_path / "ran").exists()


def test_bad_scenes_are_explained(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"meta_data\.json"):
        tt.read_scene(tmp_path)
    with pytest.raises(ValueError, match="outside its folder"):
        tt.read_scene(write_folder(tmp_path, "../other.npy"))
    with pytest.raises(ValueError, match=r"nVoxel is \(16, 18, 14\)"):
        tt.read_scene(write_pickle(tmp_path, image=VOLUME.T))
    with pytest.raises(ValueError, match=r"ball\.pickle does not describe its train views: .*nDetector"):
        tt.read_scene(path := write_pickle(tmp_path, nDetector=[24, 20]))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated"):
        tt.read_scene(path)
    path.write_bytes(pickle.dumps({"a": 1}))
    with pytest.raises(ValueError, match="no entry 'train'"):
        tt.read_scene(path)


def similarity(x, y, mean, peak, spread=1.0):
    a, b = mean(x), mean(y)
    variances, covariance = spread * (mean(x * x + y * y) - a * a - b * b), spread * (mean(x * y) - a * b)
    low, high = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return (2 * a * b + low) * (2 * covariance + high) / ((a * a + b * b + low) * (variances + high))


def test_the_scores_follow_the_benchmarks_definitions(tmp_path):
    scene, truth = tt.read_scene(write_pickle(tmp_path)), VOLUME.astype(float)
    found = truth + np.random.default_rng(0).normal(0, 0.03, SHAPE)
    naf = similarity(found, truth, lambda x: ndimage.uniform_filter(x, 7), 2, 343 / 342)[3:-3, 3:-3, 3:-3].mean()

    def gaussian(x):
        return ndimage.gaussian_filter(x, 1.5, mode="constant", radius=5)

    cuts = [zip(np.moveaxis(found, axis, 0), np.moveaxis(truth, axis, 0), strict=True) for axis in range(3)]
    r2 = np.mean([np.mean([similarity(x, y, gaussian, 1).mean() for x, y in pairs if y.any()]) for pairs in cuts])
    expected = {"psnr": -10 * np.log10(np.mean((found - truth) ** 2)), "ssim_naf": naf, "ssim_r2": r2}
    assert scene.scores(found.T) == pytest.approx(expected, abs=1e-4)


def test_the_script_scores_a_folder_and_goes_on_past_a_bad_scene(tmp_path, capsys):
    write_pickle(tmp_path), write_folder(tmp_path), (tmp_path / "a.pickle").write_text("text")
    main = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "benchmarks" / "scenes.py"))["main"]
    assert main([str(tmp_path), "--method", "sirt", "--iterations", "30"]) == 1
    _, _, bad, first, second, mean = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert ("damaged" in bad[1], mean[0]) == (True, "| Mean of 2")
    scene = tt.read_scene(tmp_path / "ball")
    volume = tt.sirt(tt.Projector(scene.scan.beam, scene.grid), scene.scan.sinogram, iterations=30)
    assert float(first[1]) == float(second[1]) == pytest.approx(scene.scores(volume)["psnr"], abs=0.3)
