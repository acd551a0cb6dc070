"""Small parts with known flaws, from the radiographs to the outcome. Lengths are in mm, and a pixel is 0.5."""

import json
import pickle
from functools import cache

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes

import torchtomo as tt
from torchtomo.operators.mesh import finer
from torchtomo.simulation.physics import blurred, transmitted

SIZE, PIXEL = 72, 0.5
ANGLES = np.arange(6) * np.pi / 6
CONE = tt.ConeBeam(ANGLES, SIZE, SIZE, 1.0, source_to_origin=100, source_to_detector=200)
AROUND = np.column_stack([60 * np.cos(2 * ANGLES), 60 * np.sin(2 * ANGLES), 80 + 0 * ANGLES])
LAMINOGRAPHY = tt.VectorBeam3D(np.hstack([AROUND, -AROUND, np.tile([1.1, 0, 0, 0, -1.1, 0], (6, 1))]), SIZE, SIZE)
PARALLEL = tt.VectorBeam3D(
    [[np.sin(a), -np.cos(a), 0, 0, 0, 0, PIXEL * np.cos(a), PIXEL * np.sin(a), 0, 0, 0, -PIXEL] for a in ANGLES],
    *(SIZE, SIZE, "parallel"),
)
X, Y, Z = np.meshgrid(*[np.arange(-14, 14, 0.4) + 0.013] * 3, indexing="ij")


def box(x, y, z):
    return np.max([np.maximum(low - at, at - high) for at, (low, high) in zip((X, Y, Z), (x, y, z), strict=True)], 0)


def ball(x, y, z, diameter):
    return np.sqrt((X - x) ** 2 + (Y - y) ** 2 + (Z - z) ** 2) - diameter / 2


def solid(field):
    return trimesh.Trimesh(*marching_cubes(field, 0, spacing=(0.4,) * 3)[:2]).apply_translation([X.min()] * 3)


# A base 4 thick, a wall 2 thick at one end, and a post in one corner, which gives it a hand.
BLANK = np.min([box((-11, 11), (-8, 8), (-6, -2)), box((-11, -9), (-8, 8), (-6, 6)), box((6, 11), (3, 8), (-6, 3))], 0)
DRILLED = np.maximum(BLANK, 2 - np.hypot(X - 2, Y + 3))
BRACKET = solid(DRILLED)


def pore(x, y, z, diameter):
    return trimesh.creation.icosphere(3, diameter / 2).apply_translation([x, y, z])


def some_pose(seed, shift=1.5):
    pose, random = np.eye(4), np.random.default_rng(seed)
    pose[:3, :3], pose[:3, 3] = Rotation.random(rng=random).as_matrix(), random.uniform(-shift, shift, 3)
    return pose


def scan_of(*pieces, pose=None, beam=CONE, told=None, photons=5e4):
    """Each piece is a mesh and its density. The tube has four energies, and the detector blurs."""
    pose = some_pose(0) if pose is None else pose
    paths = sum(
        density * tt.project_mesh(one.vertices, one.faces, finer(beam, 4), pose=pose) for one, density in pieces
    )
    spectrum = torch.tensor([[0.16, 0.1, 0.07, 0.05]]), torch.tensor([0.2, 0.3, 0.3, 0.2])
    passed = blurred(transmitted(paths.float()[None], *spectrum).sum(0), 2.4, 3)
    b = -torch.nn.functional.avg_pool2d(passed.transpose(0, 1), 4).transpose(0, 1).log()
    return tt.Scan(tt.simulation.add_poisson_noise(b, photons, seed=1), told or beam, unit="mm")


def placed(pose, points):
    return points @ pose[:3, :3].T + pose[:3, 3]


def worst_vertex(found, pose, model=BRACKET):
    return np.linalg.norm(placed(found.pose - pose, model.vertices), axis=1).max() / PIXEL


def warped(mesh, move):
    return trimesh.Trimesh(mesh.vertices + move(mesh.vertices), mesh.faces)


def bend(points):
    return np.outer(0.25 * np.cos(points[:, 0] / 7), [0, 0.4, 1])


LIMITS = {"pore_diameter": 2.0, "deviation": 0.6, "wall": 1.4, "porosity": 0.004}


@cache
def flawless():
    return tt.inspect(scan_of((BRACKET, 1)), BRACKET, limits=LIMITS)


@cache
def porous():
    pieces = (BRACKET, 1), (pore(-4, 3, -4, 2.5), -1), (pore(8.5, 5.5, 0, 1.5), -1), (pore(7, -4, -4, 1.6), 2)
    regions = [{"name": "post", "box": [[6, 3, -2], [11, 8, 3]], "pore_diameter": 1.2}]
    scan = scan_of(*((warped(mesh, bend), density) for mesh, density in pieces))
    return tt.inspect(scan, BRACKET, limits=LIMITS | {"regions": regions})


def test_a_flawless_part_passes():
    found = flawless()
    assert (found.outcome, found.verdict, found.defects, found.outcome_reasons) == ("pass", "sound", (), ())
    assert worst_vertex(found, some_pose(0)) < 0.05
    assert abs(found.surface.deviation).max() < 0.1 * PIXEL
    assert found.surface.seen.all()
    assert found.misfit == pytest.approx(1, abs=0.1)
    assert found.calibration.blur == pytest.approx(0.6, abs=0.05)
    assert (found.measured - found.modelled).std() < 0.007


def test_walls_are_measured():
    surface = flawless().surface
    for point, thickness in ((-9, 0, 3), 2), ((-4, 3, -2), 4):
        nearest = np.linalg.norm(surface.vertices - point, axis=1).argmin()
        assert surface.wall[nearest] == pytest.approx(thickness, abs=0.05)
    assert next(check.found for check in flawless().checks if check.limit == "wall") == pytest.approx(2, abs=0.1)


def test_pores_and_an_inclusion_are_found_in_a_bent_part():
    truths = {(-4, 3, -4): ("pore", 2.5, 2), (8.5, 5.5, 0): ("pore", 1.5, 2.5), (7, -4, -4): ("inclusion", 1.6, 2)}
    assert len(porous().defects) == 3
    for place, (kind, diameter, depth) in truths.items():
        defect = min(porous().defects, key=lambda one: np.linalg.norm(np.subtract(one[1:4], place)))
        assert (defect.kind, defect.probability > 0.99) == (kind, True)
        assert defect[1:4] == pytest.approx(place, abs=0.4)
        assert defect.diameter == pytest.approx(diameter, rel=0.05 if kind == "pore" else 0.15)
        assert defect.diameter_low < defect.diameter < defect.diameter_high
        assert defect.depth == pytest.approx(depth, abs=0.3)
    assert porous().porosity == pytest.approx(np.pi / 6 * (2.5**3 + 1.5**3) / BRACKET.volume, rel=0.08)


def test_each_limit_is_checked_in_its_region():
    outcomes = {(check.limit, check.region): check.outcome for check in porous().checks}
    assert outcomes == {
        ("pore_diameter", None): "fail",
        ("pore_diameter", "post"): "fail",
        ("deviation", None): "pass",
        ("wall", None): "pass",
        ("porosity", None): "fail",
    }
    assert porous().checks[1].where == pytest.approx((8.5, 5.5, 0), abs=0.4)
    assert (porous().outcome, len(porous().outcome_reasons)) == ("fail", 3)


def test_the_bend_is_mapped():
    points, faces = trimesh.sample.sample_surface(BRACKET, 500, seed=0)
    moves = placed(np.linalg.solve(porous().pose, some_pose(0)), points + bend(points)) - points
    expected = (moves * BRACKET.face_normals[faces]).sum(1)
    assert expected.std() > 0.08 * PIXEL
    assert (porous().deviation(points) - expected).std() < 0.03 * PIXEL


def test_a_defect_is_where_its_projection_says():
    found = pickle.loads(pickle.dumps(porous()))
    rows, bins = found.project([found.defects[0][1:4]])[:, 0].round().astype(int).T
    assert ((found.measured - found.modelled)[rows, range(6), bins] < -0.08).all()


def test_too_little_dose_leaves_a_good_part_undecided():
    found = tt.inspect(scan_of((BRACKET, 1), photons=300), BRACKET, limits={"pore_diameter": 2.0})
    assert (found.outcome, found.verdict, found.defects) == ("undecided", "sound", ())
    assert "cannot rule out" in found.outcome_reasons[0]


def test_the_plan_foresees_the_smallest_pore():
    planned = tt.inspection.detectable_pores(
        BRACKET,
        CONE,
        attenuation=[0.16, 0.1, 0.07, 0.05],
        weights=[2, 3, 3, 2],
        photons=5e4,
        blur=0.6,
        pose=some_pose(0),
    )
    assert planned.median == pytest.approx(flawless().detectability.median, rel=0.08)


def test_a_calibration_is_stored_and_tells_another_material():
    stored = json.loads(json.dumps(flawless().calibration.to_dict()))
    found = tt.inspect(scan_of((BRACKET, 0.6)), BRACKET, limits=LIMITS, calibration=stored)
    assert (found.outcome, found.verdict) == ("undecided", "doubtful")
    assert "another material" in found.reasons[0]


def test_an_undrilled_hole_is_extra_material_and_passes_no_limit():
    found = tt.inspect(scan_of((solid(BLANK), 1)), BRACKET, limits={"porosity": 0.01})
    assert [defect.kind for defect in found.defects] == ["extra material"]
    assert found.defects[0][1:4] == pytest.approx((2, -3, -4), abs=0.5)
    assert found.defects[0].volume == pytest.approx(np.pi * 2**2 * 4, rel=0.2)
    assert abs(found.surface.deviation).max() > 1.5
    assert found.outcome == "undecided"


def test_the_mirror_image_fails():
    found = tt.inspect(scan_of((BRACKET, 1), pose=some_pose(2) @ np.diag([1, -1, 1, 1])), BRACKET, limits=LIMITS)
    assert (found.outcome, found.verdict) == ("fail", "failed")
    assert "mirror image" in found.reasons[0]


def test_another_part_is_said_to_be_so():
    found = tt.inspect(scan_of((trimesh.creation.torus(8, 3), 1)), BRACKET, limits=LIMITS)
    assert (found.outcome, found.verdict, found.defects) == ("undecided", "failed", ())
    assert "do not show this model's part" in found.reasons[0]


def test_a_model_in_inches_is_noticed():
    scan, inches = scan_of((BRACKET, 1)), BRACKET.copy().apply_scale(1 / 25.4)
    found = tt.inspect(scan, inches)
    assert (found.scale, found.outcome) == (25.4, None)
    assert "inches" in found.warnings[0]
    np.testing.assert_allclose(placed(found.pose, inches.vertices), placed(some_pose(0), BRACKET.vertices), atol=0.03)
    with pytest.raises(ValueError, match=r"25\.4 times as large"):
        tt.inspect(scan, inches, model_unit="mm")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scan": tt.Scan(torch.zeros(6, 8), tt.ParallelBeam(ANGLES, 8))}, "beam in space"),
        ({"scan": tt.Scan(torch.ones(SIZE, 1, SIZE), CONE[:1])}, "at least two views"),
        ({"scan": tt.Scan(torch.zeros(CONE.shape), CONE)}, "show no part"),
        ({"model": trimesh.creation.box([0.1] * 3)}, "times as large"),
        ({"calibration": {"attenuation": [1]}}, "no inspection's calibration"),
        ({"calibration": tt.inspection.Physics((0.1, 0.2))}, "of 2 materials"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        tt.inspect(**({"scan": tt.Scan(flawless().measured, CONE), "model": BRACKET} | arguments))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beam", "shift"), [(LAMINOGRAPHY, 1.5), (PARALLEL, 1.5), (CONE[::2], 1.5), (CONE.resized(40, SIZE), 0), (CONE, 8)]
)
def test_the_pose_is_found_under_any_beam_and_at_the_edge_of_the_view(beam, shift):
    found = tt.inspect(scan_of((BRACKET, 1), pose=some_pose(5, shift), beam=beam), BRACKET)
    assert (found.verdict, found.defects) == ("sound", ())
    assert worst_vertex(found, some_pose(5, shift)) < 0.1


@pytest.mark.slow
def test_what_no_view_shows_is_unseen_and_cannot_pass():
    upright = np.eye(4)[[1, 2, 0, 3]]
    found = tt.inspect(scan_of((BRACKET, 1), pose=upright, beam=CONE.resized(30, SIZE)), BRACKET, limits=LIMITS)
    heights = abs(found.surface.vertices[:, 0])
    assert found.surface.seen[heights < 5].all()
    assert not found.surface.seen[heights > 10.9].all()
    assert found.detectability.blind.any()
    assert found.outcome == "undecided"


@pytest.mark.slow
def test_a_wrong_axis_and_dead_pixels_are_no_defects():
    actual = tt.ConeBeam(ANGLES, SIZE, SIZE, 1.0, source_to_origin=100, source_to_detector=200, offset=1.3, roll=0.01)
    b = scan_of((BRACKET, 1), beam=actual).sinogram + torch.linspace(0, 0.1, 6)[:, None]
    b[30, :, 40] = b[41, :, 28] = 5
    found = tt.inspect(tt.Scan(b, CONE), BRACKET, limits=LIMITS)
    assert (found.outcome, found.defects) == ("pass", ())


@pytest.mark.slow
@pytest.mark.parametrize("model", [trimesh.creation.annulus(5, 10, 8, 64), trimesh.creation.box([22, 22, 1.5])])
def test_a_symmetric_part_lies_on_its_model_in_some_pose(model):
    hollow = pore(7.5, 0, 0, 1.3)
    found = tt.inspect(scan_of((model, 1), (hollow, -1)), model)
    assert found.verdict == "sound"
    assert abs(found.surface.deviation).max() < 0.2 * PIXEL
    (defect,) = found.defects
    assert placed(found.pose, np.array(defect[1:4])) == pytest.approx(placed(some_pose(0), hollow.centroid), abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_small_hole_tells_the_turn_of_a_flange(seed):
    holes = [np.hypot(X - 9 * np.cos(a), Y - 9 * np.sin(a)) - 1.2 for a in 2 * ANGLES] + [np.hypot(X - 5, Y - 2) - 0.7]
    flange = solid(np.max([np.hypot(X, Y) - 12, abs(Z) - 2, -np.min(holes, 0), -ball(0, 0, 3, 7)], 0))
    found = tt.inspect(scan_of((flange, 1), pose=some_pose(seed)), flange)
    assert (found.verdict, found.defects) == ("sound", ())
    assert worst_vertex(found, some_pose(seed), flange) < 0.1


@pytest.mark.slow
def test_an_assembly_has_an_attenuation_for_each_body():
    pin = trimesh.creation.cylinder(1.9, 9).apply_translation([2, -3, -1.5])
    found = tt.inspect(scan_of((BRACKET, 0.6), (pin, 3), (pore(2, -3, 0, 1.5), -3)), [BRACKET, pin])
    assert worst_vertex(found, some_pose(0)) < 0.1
    assert np.divide(*found.calibration.attenuation) == pytest.approx(0.2, rel=0.05)
    assert [(one.kind, one.body, round(one.diameter, 1)) for one in found.defects] == [("pore", 1, 1.5)]
    without = tt.inspect(scan_of((BRACKET, 0.6)), [BRACKET, pin], limits=LIMITS)
    assert without.outcome != "pass"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cut", "kinds", "breach"),
    [
        (ball(-4, 3, -2, 3), {"cavity"}, "pore_diameter"),
        (ball(-9 + 11.1, 0, 2.5, 24) + 99 * (Z < -1.9) + 99 * (X > -5), {"missing material", "cavity"}, "wall"),
        (box((7, 12), (-9, -3), (-7, 0)), {"missing material"}, "deviation"),
    ],
    ids=["a pit", "a thinned wall", "a broken corner"],
)
def test_missing_material_is_measured_and_fails(cut, kinds, breach):
    damaged = solid(np.maximum(DRILLED, -cut))
    found = tt.inspect(scan_of((damaged, 1)), BRACKET, limits=LIMITS)
    assert found.defects[0].kind in kinds
    assert found.defects[0].volume == pytest.approx(BRACKET.volume - damaged.volume, rel=0.3)
    assert breach in [check.limit for check in found.checks if check.outcome == "fail"]
    assert "pore" not in [defect.kind for defect in found.defects]


@pytest.mark.slow
def test_a_scan_that_turned_the_other_way_is_said_to_be_so():
    backwards = tt.ConeBeam(-ANGLES, SIZE, SIZE, 1.0, source_to_origin=100, source_to_detector=200)
    found = tt.inspect(scan_of((BRACKET, 1), beam=backwards, told=CONE), BRACKET, limits=LIMITS)
    assert (found.outcome, found.verdict, found.defects) == ("undecided", "doubtful", ())
    assert "turned the other way" in found.reasons[0]


@pytest.mark.slow
def test_a_stack_of_parallel_slices_is_a_beam_in_space():
    scan = tt.Scan(scan_of((BRACKET, 1), beam=PARALLEL).sinogram, tt.ParallelBeam(ANGLES, SIZE, PIXEL))
    assert worst_vertex(tt.inspect(scan, BRACKET), some_pose(0)) < 0.1


@pytest.mark.slow
def test_many_pores_are_counted():
    places = [(x, y, -4) for x in np.arange(-7, 10, 2.7) for y in (-6.3, 0.5, 3.3, 6.1)]
    found = tt.inspect(scan_of((BRACKET, 1), *((pore(*place, 1.5), -1) for place in places)), BRACKET, limits=LIMITS)
    assert [defect.kind for defect in found.defects] == ["pore"] * len(places)
    assert found.outcome == "fail"


@pytest.mark.slow
def test_pixels_that_are_not_square_give_no_false_defects():
    wide = tt.Scan(-(-scan_of((BRACKET, 1)).sinogram).exp().unflatten(2, (-1, 2)).mean(3).log(), CONE.binned(2, 1))
    found = tt.inspect(wide, BRACKET)
    assert (found.verdict, found.defects, found.pixel_size) == ("sound", (), 2 * PIXEL)


@pytest.mark.slow
def test_a_soft_spectrum_that_hardens_strongly_is_fitted():
    exposure = tt.inspection.Exposure(materials="titanium", kilovolts=120)
    found = tt.inspect(tt.inspection.simulate_scan(BRACKET, CONE, exposure, pores=[(2.0, -4, 3, -4)]), BRACKET)
    assert found.misfit < 1.15
    assert [defect.diameter for defect in found.defects] == pytest.approx([2.0], rel=0.05)
