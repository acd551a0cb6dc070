import struct

import numpy as np
import pytest
import trimesh

from torchtomo import Mesh
from torchtomo.inspection import read_model

RING = trimesh.creation.annulus(2.0, 5.0, 3.0, sections=64)
RING_VOLUME = 32 * np.sin(2 * np.pi / 64) * (5**2 - 2**2) * 3


def box(sides, at=(0, 0, 0)):
    return trimesh.creation.box(sides).apply_translation(at)


@pytest.mark.parametrize("kind", ["stl", "stl_ascii", "ply", "obj", "3mf"])
def test_each_format_gives_the_solid(tmp_path, kind):
    RING.export(path := tmp_path / f"ring.{kind[:3].upper()}", kind)
    (mesh,) = read_model(path)
    assert mesh.volume == pytest.approx(RING_VOLUME, rel=1e-5)
    assert (len(mesh.vertices), mesh.name, mesh.repairs) == (256, path.name, ())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", ["stl_ascii", "obj"])
def test_text_as_windows_saves_it(tmp_path, kind, encoding):
    text = RING.export(file_type=kind).replace("solid", "solid Träger", 1).replace("\n", "\r\n")
    (path := tmp_path / f"ring.{kind[:3]}").write_bytes(text.encode(encoding))
    assert read_model(path)[0].volume == pytest.approx(RING_VOLUME, rel=1e-5)


def test_a_3mf_file_is_an_assembly_in_its_own_unit(tmp_path):
    scene = trimesh.Scene()
    scene.add_geometry(box([1, 1, 1]), geom_name="pin")
    scene.add_geometry(
        box([2, 2, 2]), geom_name="block", transform=trimesh.transformations.translation_matrix([5, 0, 0])
    )
    scene.export(tmp_path / "both.3mf")
    block, pin = sorted(read_model(tmp_path / "both.3mf", to="um"), key=lambda mesh: mesh.name)
    assert (pin.name, pin.unit, pin.volume) == ("both.3mf: pin", "um", pytest.approx(1e9))
    assert block.bounds[:, 0] == pytest.approx([4000, 6000])


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_small_faults_is_mended(seed):
    random = np.random.default_rng(seed)
    corners = RING.triangles[random.permutation(len(RING.faces))][1:]
    flipped = random.random(len(corners)) < random.choice([0.1, 0.5, 1.0])
    corners = np.where(flipped[:, None, None], corners[:, ::-1], corners)
    corners = np.concatenate([corners, corners[:3]]).reshape(-1, 3)
    corners = corners + random.normal(size=corners.shape) * 1e-6
    (mesh,) = read_model(Mesh(corners, np.arange(len(corners)).reshape(-1, 3)))
    assert mesh.volume == pytest.approx(RING_VOLUME, rel=1e-4)
    assert trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).is_volume
    assert any("hole" in repair for repair in mesh.repairs)


@pytest.mark.parametrize("flips", list(np.ndindex(2, 2, 2)))
def test_a_cavity_stays_a_cavity_whichever_way_its_shells_face(flips):
    shells = [box([4, 4, 4]), box([1, 1, 1]), box([2, 2, 2], (9, 0, 0))]
    shells = [trimesh.Trimesh(s.vertices, s.faces[:, :: 1 - 2 * flip]) for s, flip in zip(shells, flips, strict=True)]
    (mesh,) = read_model(trimesh.util.concatenate(shells))
    assert mesh.volume == pytest.approx(64 - 1 + 8)
    assert mesh.contains([[0, 0, 0], [1, 1, 1], [9, 0, 0], [5, 0, 0]]).tolist() == [False, True, True, False]
    assert bool(mesh.repairs) == (flips != (0, 1, 0))


def test_bodies_may_touch_but_not_overlap():
    assert read_model(box([4, 4, 4]) + box([2, 2, 2], (3, 0, 0)))[0].volume == pytest.approx(72)
    with pytest.raises(ValueError, match="bodies that overlap"):
        read_model(box([4, 4, 4]) + box([2, 2, 2], (2, 0, 0)))


def test_bad_files_are_refused_by_name(tmp_path):
    ball = trimesh.creation.icosphere(2)
    trimesh.Trimesh(ball.vertices, ball.faces[ball.triangles_center[:, 2] < 0.5]).export(tmp_path / "bowl.stl")
    trimesh.Trimesh(np.eye(3), [[0, 1, 2]]).export(tmp_path / "sheet.obj")
    (tmp_path / "cut.stl").write_bytes(RING.export(file_type="stl")[:-500])
    (tmp_path / "part.step").write_text("ISO-10303-21;")
    (tmp_path / "part.3mf").write_text("no archive")
    with (tmp_path / "huge.stl").open("wb") as file:
        file.write(bytes(80) + struct.pack("<I", 2_000_001))
        file.truncate(84 + 50 * 2_000_001)
    causes = {"bowl.stl": "is not closed", "sheet.obj": "encloses no volume", "cut.stl": "holds no triangles"}
    causes |= {"part.step": "is not an STL", "part.3mf": "is truncated", "huge.stl": "has 2,000,001 triangles"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name} {cause}"):
            read_model(tmp_path / name)
