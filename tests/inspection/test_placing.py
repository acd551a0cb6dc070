"""A reference is found at any turn, before the reconstruction refines its pose."""

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

import torchtomo as tt
from torchtomo.inspection.placing import placed_labels, placed_model
from torchtomo.simulation import Box, Ellipse, Phantom, add_poisson_noise, harden

CONE = tt.ConeBeam(np.arange(6) * np.pi / 6, 40, 40, 2.0, source_to_origin=150, source_to_detector=300)
GRID = tt.Grid((26, 36, 36), (1.5, 1, 1), (1, 0, -1))
BOXES = [((11, 7, 2.5), (0, 0, -4)), ((2, 7, 5), (-9, 0, 3.5)), ((2.5, 2.5, 3), (8, 4, 1.5))]  # half sides, centres


def scanned(part, beam):
    return tt.Scan(add_poisson_noise(harden(part.project(beam), 0.2), 1e5), beam)


def mesh(turn=(0, 0, 0), shift=(0, 0, 0)):
    joined = trimesh.util.concatenate(
        [trimesh.creation.box(np.multiply(a, 1.999)).apply_translation(b) for a, b in BOXES]
    )
    return trimesh.Trimesh(Rotation.from_rotvec(turn).apply(joined.vertices) + shift, joined.faces)


def labels_of(model):
    places = np.stack(np.meshgrid(*GRID.centres()[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)
    return torch.from_numpy(tt.Mesh(model.vertices, model.faces).contains(places).reshape(GRID.shape)).byte()


def scan_of(model):
    return tt.Scan(
        add_poisson_noise(harden(0.04 * tt.project_mesh(model.vertices, model.faces, CONE, samples=2), 0.2), 1e5), CONE
    )


def agreement(labels, truth):
    return tt.metrics.mcc(labels.reshape(1, -1), truth.reshape(1, -1))


TURNED = mesh((1.0, -0.7, 2.0), (2, -1, 1))


def test_labels_are_turned_in_space_and_a_mesh_is_drawn_in_its_place():
    assert agreement(labels_of(mesh()), labels_of(TURNED)) < 0.5
    assert agreement(placed_labels(labels_of(mesh()), GRID, scan_of(TURNED)), labels_of(TURNED)) > 0.85
    assert agreement(placed_model(mesh(), GRID, scan_of(TURNED)), labels_of(TURNED)) > 0.96


def test_labels_that_lie_about_right_are_untouched_even_if_symmetric():
    labels = (Phantom([Box(1, (11, 8, 6), (0, 0, 0))]).image(GRID) > 0.5).byte()
    assert placed_labels(labels, GRID, scanned(Phantom([Box(0.04, (11, 8, 6), (0.7, 0, 0))]), CONE)) is labels


@pytest.mark.parametrize("degrees", [2, 70, 200])
def test_a_slice_is_turned_in_its_plane(degrees):
    def plate(turn):
        at = 12 * np.exp(1j * (turn + 0.6))
        return Phantom([Ellipse(0.03, (27, 18), (0, 0), turn), Ellipse(-0.03, (7, 5), (at.real, at.imag), turn)])

    grid, beam = (
        tt.Grid((64, 70)),
        tt.FanBeam(np.arange(5) * 0.7, 80, 2.0, source_to_origin=200, source_to_detector=400),
    )
    labels, truth = ((plate(turn).image(grid) > 0.015).byte() for turn in (0, np.radians(degrees)))
    found = placed_labels(labels, grid, scanned(plate(np.radians(degrees)), beam))
    assert agreement(found, truth) > 0.95
    assert (found is labels) == (degrees == 2)


@pytest.mark.slow
def test_reconstruct_takes_a_mesh_file_as_its_reference(tmp_path):
    mesh().export(tmp_path / "good.stl")
    result = tt.reconstruct(scan_of(TURNED), reference=tmp_path / "good.stl", chains=2)
    assert result.difference.sum() == 0
    assert result.labels.sum() == pytest.approx(TURNED.volume, rel=0.05)
