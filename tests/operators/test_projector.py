"""The models against references from outside: clipped lines and polygons, analytic phantoms, ASTRA."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtomo as tt
from torchtomo.simulation import Ellipse, Phantom

ANGLES = [0.1, 0.9, 1.7, 2.5, 3.6, 5.3]
GRID = tt.Grid((4, 5), 0.8)


def make_beam(kind, n_bins=7, bin_size=0.9, offset=0.3, origin=7.0, angles=ANGLES):
    if kind == "parallel":
        return tt.ParallelBeam(angles, n_bins, bin_size, offset)
    distances = {"source_to_origin": origin, "source_to_detector": 1.5 * origin}
    return tt.FanBeam(angles, n_bins, bin_size, detector=kind, offset=offset, **distances)


def ray(beam, view, j, aside=0.0):
    """Return a point of a ray and its direction as complex numbers, straight from the documented conventions."""
    along = np.exp(1j * float(beam.angles[view]))
    position = (j - (beam.n_bins - 1) / 2) * beam.bin_size + beam.offset + aside
    if isinstance(beam, tt.ParallelBeam):
        return position * along, 1j * along
    tilt = position / beam.source_to_detector
    return -1j * along * beam.source_to_origin, 1j * along * np.exp(
        -1j * (tilt if beam.detector == "arc" else np.arctan(tilt))
    )


def chord(point, direction, centre, width, height):
    """The length of a line inside a rectangle."""
    point -= centre
    xs = sorted((side * width / 2 - point.real) / direction.real for side in (-1, 1))
    ys = sorted((side * height / 2 - point.imag) / direction.imag for side in (-1, 1))
    return max(0, min(xs[1], ys[1]) - max(xs[0], ys[0]))


def clip(polygon, point, direction):
    """The part of a polygon to the left of a line."""
    kept = []
    for a, b in itertools.pairwise(polygon + polygon[:1]):
        side_a, side_b = ((a - point) / direction).imag, ((b - point) / direction).imag
        kept += [a] * int(side_a >= 0)
        if side_a * side_b < 0:
            kept.append(a + (b - a) * side_a / (side_a - side_b))
    return kept


def weights_of(weight, beam):
    centres = [0.8 * complex(col - 2, 1.5 - row) for row in range(4) for col in range(5)]
    return torch.tensor([[weight(v, j, c) for c in centres] for v, j in np.ndindex(beam.shape)], dtype=torch.float64)


def matrices(beam, model, **options):
    for backend in ("torch", "numba"):
        A = tt.Projector(beam, GRID, model, backend=backend, **options)
        yield A.to_sparse(torch.float64).to_dense()
        yield torch.stack([A(pixel).flatten() for pixel in torch.eye(20, dtype=torch.float64).reshape(20, 4, 5)], 1)


@pytest.mark.parametrize("kind", ["parallel", "flat", "arc"])
def test_line_weights_are_chords_and_count_weights_mark_them(kind):
    beam = make_beam(kind)
    chords = weights_of(lambda view, j, centre: chord(*ray(beam, view, j), centre, 0.8, 0.8), beam)
    for matrix in matrices(beam, "line"):
        assert_close(matrix, chords, atol=1e-12, rtol=0)
    for matrix in matrices(beam, "count"):
        assert torch.equal(matrix, (chords > 0).double())


@pytest.mark.parametrize("width", [None, 0.3, 2.5])
@pytest.mark.parametrize("kind", ["parallel", "flat", "arc"])
def test_strip_weights_are_shared_areas_over_the_width(kind, width):
    beam, half = make_beam(kind), (width or 0.9) / 2

    def weight(view, j, centre):
        (left, to_left), (right, to_right) = ray(beam, view, j, -half), ray(beam, view, j, half)
        square = [centre + 0.4 * corner for corner in (1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j)]
        part = clip(clip(square, left, -to_left), right, to_right)
        area = sum((a.conjugate() * b).imag for a, b in itertools.pairwise(part + part[:1])) / 2
        # The edges are cut at the pixel's depth, along the detector, and that gap is seen from along the ray.
        along = np.exp(1j * float(beam.angles[view]))
        cuts = [p + d * ((centre - p) / along).imag / (d / along).imag for p, d in ((left, to_left), (right, to_right))]
        return area / abs(((cuts[1] - cuts[0]) / ray(beam, view, j)[1]).imag)

    for matrix in matrices(beam, "strip", beam_width=width):
        assert_close(matrix, weights_of(weight, beam), atol=1e-10, rtol=0)


@pytest.mark.parametrize("model", ["line", "strip", "joseph"])
@pytest.mark.parametrize("kind", ["parallel", "flat", "arc"])
def test_an_asymmetric_phantom_in_a_wide_fan(kind, model):
    phantom = Phantom([Ellipse(1, (22, 12), (5, -4), 0.5), Ellipse(2, (5, 8), (-14, 15), gradient=(0.1, 0))])
    beam, grid = make_beam(kind, 130, 0.8, 2.3, origin=48), tt.Grid((120, 128), 0.5)
    exact = phantom.project(beam)
    assert (tt.Projector(beam, grid, model)(phantom.image(grid, oversample=4)) - exact).norm() < 0.015 * exact.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("kind", "model", "kernel"),
    [
        ("parallel", "line", "line"),
        ("flat", "line", "line_fanflat"),
        ("parallel", "joseph", "linear"),
        ("parallel", "strip", "strip"),
    ],
)
def test_agrees_with_astra(kind, model, kernel, dtype):
    astra = pytest.importorskip("astra")
    A = tt.Projector(make_beam(kind, 70, offset=0, origin=90), tt.Grid((40, 52), 0.8), model)
    handle = astra.create_projector(kernel, *tt.to_astra(A.beam, A.grid))
    x, b = (np.random.default_rng(0).random(shape, np.float32) for shape in (A.image_shape, A.data_shape))
    # ASTRA steps along its rays in float32.
    assert_close(A(torch.tensor(x, dtype=dtype)).float().numpy(), astra.create_sino(x, handle)[1], atol=2e-3, rtol=0)
    assert_close(
        A.T(torch.tensor(b, dtype=dtype)).float().numpy(), astra.create_backprojection(b, handle)[1], atol=2e-3, rtol=0
    )


@pytest.mark.parametrize("model", ["line", "strip", "joseph", "count"])
@pytest.mark.parametrize("shape", [(17, 32), (32, 17)])
@pytest.mark.parametrize("kind", ["parallel", "flat"])
def test_a_rectangle_reads_as_if_padded(kind, shape, model):
    x, beam = torch.rand(shape, generator=torch.Generator().manual_seed(0)), make_beam(kind, 50, origin=80)
    padded = torch.nn.functional.pad(x, (8, 8, 1, 1) if shape[1] == 17 else (1, 1, 8, 8))
    assert_close(tt.Projector(beam, tt.Grid(shape), model)(x), tt.Projector(beam, tt.Grid(padded.shape), model)(padded))


@pytest.mark.parametrize("model", ["line", "strip", "joseph"])
@pytest.mark.parametrize(("size", "n_bins"), [(16, 16), (16, 17), (17, 16), (17, 17)])
def test_opposite_views_mirror_each_other(size, n_bins, model):
    angles = torch.tensor([0, 0.4, math.pi / 4, math.pi / 2], dtype=torch.float64)
    A = tt.Projector(tt.ParallelBeam(torch.cat([angles, angles + math.pi]), n_bins), tt.Grid((size, size)), model)
    b = A(torch.rand(size, size, generator=torch.Generator().manual_seed(0)))
    assert_close(b[:4], b[4:].flip(1))


@pytest.fixture(params=["torch", "numba", "triton"])
def backend(request, device):
    if request.param == "triton":
        if request.getfixturevalue("triton_device").type != device.type:
            pytest.skip("Triton takes CPU tensors only in its interpreter")
    elif request.param == "numba" and device.type != "cpu":
        pytest.skip("Numba's kernels take CPU tensors")
    return request.param


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rays_on_pixel_edges(backend, device, dtype):
    for model in "line", "joseph", "strip", "count":
        A = tt.Projector(tt.ParallelBeam([0, math.pi / 2], 9), tt.Grid((8, 8)), model, backend=backend)
        assert_close(A.row_sums(dtype, device)[:, 1:-1].cpu(), torch.full((2, 7), 8, dtype=dtype))
        assert_close(A.column_sums(dtype, device).cpu(), torch.full((8, 8), 2, dtype=dtype))


@pytest.mark.parametrize("n_bins", [8, 9])
def test_angles_a_hair_from_the_axes(backend, device, n_bins):
    angles = torch.tensor([1e-7, -1e-7, math.pi / 2 + 1e-7, math.pi / 2 - 1e-7], dtype=torch.float32)
    beam, x = tt.ParallelBeam(angles, n_bins), torch.rand(8, 8, generator=torch.Generator().manual_seed(0))
    centres = [complex(col - 3.5, 3.5 - row) for row, col in np.ndindex(8, 8)]
    chords = torch.tensor([[chord(*ray(beam, *at), c, 1, 1) for c in centres] for at in np.ndindex(beam.shape)]).float()
    A, b = tt.Projector(beam, tt.Grid((8, 8)), backend=backend), torch.arange(4.0 * n_bins) % 5
    assert_close(A(x.to(device)).flatten().cpu(), chords @ x.flatten())
    assert_close(A.T(b.reshape(4, -1).to(device)).flatten().cpu(), b @ chords)


def test_takes_arrays_and_integers():
    A = tt.Projector(tt.ParallelBeam([0.0], 2), tt.Grid((2, 2)))
    assert A(np.array([[1, 2], [3, 4]], ">u2")[::-1]).tolist() == [[4.0, 6.0]]
    assert A(torch.eye(2, dtype=torch.bool)).dtype == torch.float32
    assert A(torch.ones(3, 2, 2, device="meta")).shape == (3, 1, 2)
    with torch.inference_mode():
        assert A.subset([0]).T(torch.ones(1, 2)).tolist() == [[1, 1], [1, 1]]


def test_casting_leaves_the_geometry_exact():
    A, x = tt.Projector(make_beam("flat"), GRID), torch.arange(20.0).reshape(4, 5).double()
    before = A(x)
    assert torch.equal(A.half().subset(slice(None))(x), before)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: A(torch.ones(5, 4)), ValueError, "4 rows of 5 pixels. Pass its transpose"),
        (lambda A: A.T(torch.ones(7, 6)), ValueError, "6 views of 7 bins. Pass its transpose"),
        (lambda A: A(torch.ones(20)), ValueError, r"shape \(20,\)"),
        (lambda A: A(torch.ones(4, 5) * 1j), TypeError, "must be real"),
        (lambda A: A("image.tif"), TypeError, "is a str"),
        (lambda A: tt.Projector(A.grid, A.beam), TypeError, "a beam and a Grid"),
        (lambda A: tt.Projector(A.beam, A.grid, "siddon"), ValueError, "model must be one of"),
        (lambda A: tt.Projector(A.beam, A.grid, backend="cuda"), ValueError, "backend must be one of"),
        (lambda A: tt.Projector(A.beam, A.grid, beam_width=1), ValueError, "strip model only"),
        (lambda A: tt.Projector(A.beam, A.grid, "strip", beam_width=0), ValueError, "must be positive"),
        (lambda A: tt.Projector(A.beam, tt.Grid((20, 20))), ValueError, "source is inside the grid"),
    ],
)
def test_errors_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call(tt.Projector(make_beam("flat"), GRID))
