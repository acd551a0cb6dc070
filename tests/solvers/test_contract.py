"""What every solver promises."""

import inspect
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtomo as tt

GREY = ["art", "sart", "sirt", "cgls", "mart", "mlem", "tv"]
DISCRETE = ["dart", "mart_ap", "binary_sart"]
ITERATIVE = GREY + DISCRETE
EVERY = ["fbp", *ITERATIVE]
MULTIPLICATIVE = ["mart", "mlem", "mart_ap"]


def solve(method, A, b, **options):
    """Run a method briefly, with levels if it needs them."""
    defaults = {"iterations": 3, "levels": [0, 0.5]}
    taken = inspect.signature(getattr(tt, method)).parameters
    return getattr(tt, method)(A, b, **{name: value for name, value in defaults.items() if name in taken} | options)


def round_object(grid, radius, value=1.0):
    return (tt.simulation.disc if grid.ndim == 2 else tt.simulation.ball)(radius, value)


@pytest.fixture(scope="module", params=["plane", "cone"])
def A(request):
    angles = torch.arange(7) * math.pi / 7 + 0.1
    if request.param == "plane":
        return tt.Projector(tt.ParallelBeam(angles, 20), tt.Grid((12, 14)))
    beam = tt.ConeBeam(2 * angles, 9, 13, 2.0, source_to_origin=40, source_to_detector=60, offset=0.3)
    return tt.Projector(beam, tt.Grid((7, 8, 10), 1.4))


@pytest.fixture(scope="module")
def b(A):
    if A.grid.ndim == 2:
        return A(tt.simulation.crescent(5.5, 0.5).image(A.grid))
    return A((tt.simulation.ball(4.8, 0.5) + tt.simulation.ball(2.5, -0.5, centre=(1, 0, 1))).image(A.grid))


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(
    ("pixel", "bin_size", "views", "detector"),
    [(1, 1, 30, None), (0.01, 0.007, 17, None), (40, 55, 60, None), (0.2, 0.3, 40, "flat"), (3, 4, 25, "arc")],
)
def test_a_disc_reads_its_own_attenuation(method, pixel, bin_size, views, detector):
    grid, bins = tt.Grid((32, 32), pixel), round(48 * pixel / bin_size)
    if detector:
        distances = {"source_to_origin": 60 * pixel, "source_to_detector": 90 * pixel}
        beam = tt.FanBeam(torch.arange(views) * 2 * math.pi / views, bins, bin_size, detector=detector, **distances)
    else:
        beam = tt.ParallelBeam(torch.arange(views) * math.pi / views, bins, bin_size)
    # Its paper's relaxation of 1.9 would speckle the image of binary_sart.
    options = {"binary_sart": {"relaxation": 1}}.get(method, {}) | ({"levels": [0, 0.5]} if method in DISCRETE else {})
    x = getattr(tt, method)(tt.Projector(beam, grid), tt.simulation.disc(12 * pixel, 0.5).project(beam), **options)
    assert x[tt.simulation.disc(8 * pixel).image(grid) > 0].mean() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize(("pixel", "bin_size", "views", "roll"), [(0.01, 0.012, 17, 0), (40, 70, 24, 0.1)])
def test_a_ball_reads_its_own_attenuation(method, pixel, bin_size, views, roll):
    grid, bins = tt.Grid((18, 20, 20), pixel), round(32 * pixel / bin_size)
    distances = {"source_to_origin": 80 * pixel, "source_to_detector": 120 * pixel}
    beam = tt.ConeBeam(torch.arange(views) * 2 * math.pi / views, bins, bins, bin_size, roll=roll, **distances)
    options = {"binary_sart": {"relaxation": 1}}.get(method, {})
    options |= {"levels": [0, 0.5], "iterations": 5} if method in DISCRETE else {}
    x = getattr(tt, method)(tt.Projector(beam, grid), tt.simulation.ball(8 * pixel, 0.5).project(beam), **options)
    assert x[tt.simulation.ball(5 * pixel).image(grid) > 0].mean() == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("method", EVERY)
def test_ignored_rays_have_no_effect(method, A, b):
    ignore = torch.rand(b.shape, generator=torch.Generator().manual_seed(0)) < 0.2
    x = solve(method, A, b.masked_fill(ignore, math.nan), ignore=ignore)
    assert torch.equal(x, solve(method, A, b, ignore=ignore))


@pytest.mark.parametrize("method", ["fbp", "art", "sart", "sirt", "cgls", "mart", "mlem", "mart_ap"])
def test_an_ignored_view_is_as_good_as_absent(method, A, b):
    ignore = (torch.arange(7) == 2)[:, None]
    absent = solve(method, A.subset(~ignore[:, 0]), b[..., ~ignore[:, 0], :])
    torch.testing.assert_close(solve(method, A, b.masked_fill(ignore, math.nan), ignore=ignore), absent)


@pytest.mark.parametrize("method", EVERY)
def test_slices_of_a_batch_are_independent(method, A, b):
    others = [A(round_object(A.grid, radius, 0.5).image(A.grid)) for radius in (3, 5)]
    batch = torch.stack([b, *others, 0 * b]).reshape(2, 2, *b.shape)
    alone = torch.stack([solve(method, A, one) for one in batch.flatten(0, 1)])
    torch.testing.assert_close(solve(method, A, batch).flatten(0, 1), alone, atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", EVERY)
def test_an_empty_batch_gives_an_empty_batch(method, A, b):
    assert solve(method, A, b.expand(0, *b.shape)).shape == (0, *A.image_shape)


@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, pytest.param(torch.float64, marks=pytest.mark.slow)])
def test_dtype_and_device_are_kept(method, dtype, device, A, b):
    b = b.to(device, dtype)
    x = solve(method, A, b)
    assert (x.dtype, x.device.type) == (dtype, device.type)
    torch.testing.assert_close(x.float(), solve(method, A, b.float()), atol=5e-3, rtol=0)


@pytest.mark.parametrize("method", EVERY)
def test_arrays_and_strided_tensors_read_like_tensors(method, A, b):
    x = solve(method, A, b)
    assert torch.equal(solve(method, A, b.numpy().astype(">f4")), x)
    torch.testing.assert_close(solve(method, A, b.mT.contiguous().mT), x)


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_matrix_gives_what_its_projector_gives(method, A, b):
    matrix = tt.MatrixOperator(A.to_sparse(), A.image_shape, A.data_shape, view_axis=A.view_axis)
    torch.testing.assert_close(solve(method, matrix, b), solve(method, A, b), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ITERATIVE)
def test_images_and_data_may_be_vectors(method):
    A = tt.MatrixOperator([[1, 0, 0], [1, 1, 0], [0, 1, 1], [0, 0, 1]])
    options = {"tv": {"weight": 0}, "mart_ap": {"smoothing": 0}}.get(method, {})
    x = solve(method, A, torch.tensor([0.5, 0.5, 0.5, 0.5]), iterations=300, **options)
    assert x.tolist() == pytest.approx([0.5, 0, 0.5], abs=0.01)


@pytest.mark.parametrize("method", ITERATIVE)
def test_the_image_is_zero_outside_the_support(method, A, b):
    support = round_object(A.grid, 4.0).image(A.grid) > 0
    x = solve(method, A, b, support=support, x0=torch.full(A.image_shape, 0.2))
    assert not x[~support].any()
    assert x[support].any()


@pytest.mark.parametrize("method", GREY)
def test_the_image_keeps_to_its_bounds(method, A, b):
    x = solve(method, A, b, bounds=(0.125, 0.25), iterations=10)
    assert (x.min(), x.max()) == (0.125, 0.25)


@pytest.mark.parametrize("method", ["art", "sart", "sirt", "mart", "mlem"])
def test_a_run_continues_from_its_result_and_leaves_its_input_alone(method, A, b):
    first, data = solve(method, A, b, iterations=2), b.clone()
    x0 = first.clone()
    torch.testing.assert_close(solve(method, A, data, iterations=1, x0=x0), solve(method, A, b, iterations=3))
    assert torch.equal(x0, first)
    assert torch.equal(data, b)


@pytest.mark.parametrize("method", ITERATIVE)
def test_callbacks_see_each_iterate_and_can_stop_the_run(method, A, b):
    b, history = b * 1.1, tt.History(images=True)
    x = solve(method, A, b, iterations=9, callbacks=[history, lambda step: step.iteration == 2])
    assert history.iterations == [1, 2]
    assert torch.equal(x, solve(method, A, b, iterations=2))
    assert torch.equal(history.images[0], solve(method, A, b, iterations=1))
    assert history["residual"][-1].item() == pytest.approx(((b - A(x)).norm() / b.norm()).item(), rel=1e-4)


@pytest.mark.parametrize("method", EVERY)
def test_zero_readings_give_an_empty_image(method, A, b):
    assert not solve(method, A, 0 * b).any()


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rays_that_miss_or_touch_a_corner_do_no_harm(method, dtype):
    # At 45° some rays run through the corners of pixels, and two touch the corners of the grid.
    A = tt.Projector(tt.ParallelBeam(torch.arange(4) * math.pi / 4, 41, bin_size=0.5**0.5), tt.Grid((8, 8)))
    b = tt.simulation.disc(3.0, 0.5).project(A.beam, dtype=dtype) + 0.01
    assert solve(method, A, b).abs().max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY)
@given(
    rows=st.integers(1, 9),
    cols=st.integers(1, 9),
    angles=st.lists(st.floats(0, 3.1), min_size=1, max_size=4),
    bins=st.integers(1, 12),
    offset=st.floats(-8, 8),
)
def test_any_small_geometry_gives_a_finite_image(method, rows, cols, angles, bins, offset):
    A = tt.Projector(tt.ParallelBeam(angles, bins, offset=offset), tt.Grid((rows, cols)))
    b = torch.rand(A.data_shape, generator=torch.Generator().manual_seed(bins)).round(decimals=0)
    x = solve(method, A, b, **({} if method == "fbp" else {"iterations": 2}))
    assert x.shape == (rows, cols)
    assert x.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fbp", "art", "mlem", "tv", "dart"])
@given(
    shape=st.tuples(*[st.integers(1, 5)] * 3),
    angles=st.lists(st.floats(0, 6.2), min_size=1, max_size=3),
    pixels=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    offset=st.floats(-6, 6),
    roll=st.sampled_from([0, 0.3, -1.2, math.pi / 4]),
)
def test_any_small_cone_gives_a_finite_volume(method, shape, angles, pixels, offset, roll):
    pose = {"offset": offset, "row_offset": offset / 2, "roll": roll, "tilt": roll / 4}
    A = tt.Projector(tt.ConeBeam(angles, *pixels, source_to_origin=12, source_to_detector=20, **pose), tt.Grid(shape))
    b = torch.rand(A.data_shape, generator=torch.Generator().manual_seed(sum(shape))).round(decimals=0)
    x = solve(method, A, b, **({} if method == "fbp" else {"iterations": 2}))
    assert x.shape == shape
    assert x.isfinite().all()


@pytest.mark.parametrize("method", ["fbp", "art", "sart", "sirt", "cgls", "mlem", "mart", "tv"])
@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_gradients_match_finite_differences(method, ndim):
    cone = tt.ConeBeam([0.1, 1.2, 2.2], 3, 3, source_to_origin=20, source_to_detector=25)
    A = tt.Projector(cone if ndim == 3 else tt.ParallelBeam(cone.angles, 3), tt.Grid((3,) * ndim))
    random = torch.Generator().manual_seed(0)
    b, x0 = (torch.rand(A.image_shape, dtype=torch.float64, generator=random).add(1).requires_grad_() for _ in range(2))
    if method == "fbp":
        assert torch.autograd.gradcheck(lambda b: tt.fbp(A, b), b)
        assert torch.autograd.gradgradcheck(lambda b: tt.fbp(A, b).square(), b)
    else:
        assert torch.autograd.gradcheck(lambda b, x0: solve(method, A, b, x0=x0), (b, x0), fast_mode=True)


@pytest.mark.parametrize(
    ("method", "name"),
    [(method, "relaxation") for method in ("art", "sart", "sirt", "mart")] + [("cgls", "damping"), ("tv", "weight")],
)
def test_a_setting_can_be_learned(method, name):
    A, b = tt.Projector(tt.ParallelBeam([0.1, 1.2], 3), tt.Grid((3, 3))), torch.arange(1.0, 7).double().view(2, 3)
    value = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda value: solve(method, A, b, **{name: value}), value)


@pytest.mark.parametrize("method", EVERY)
def test_bad_data_are_refused(method, A, b):
    with pytest.raises(ValueError, match=f"{b[..., 3].numel()} NaN or infinite readings"):
        solve(method, A, b.index_fill(-1, torch.tensor(3), math.nan))
    with pytest.raises(ValueError, match=r"transpose|\(detector rows, views, bins\)"):
        solve(method, A, b.transpose(0, 1))
    with pytest.raises(TypeError, match="Projector"):
        solve(method, np.eye(3), b)


@pytest.mark.parametrize("method", MULTIPLICATIVE)
def test_a_multiplicative_method_refuses_what_is_negative(method, A, b):
    with pytest.raises(ValueError, match="negative readings"):
        solve(method, A, b - 0.01)
    with pytest.raises(ValueError, match="x0"):
        solve(method, A, b, x0=torch.zeros(A.image_shape))
    with pytest.raises(ValueError, match="no negative entry"):
        solve(method, tt.MatrixOperator([[1, -1]]), torch.ones(1))


@pytest.mark.parametrize("method", ["art", "sart", "sirt", "mart", "mart_ap", "binary_sart"])
@pytest.mark.parametrize("relaxation", [0, -1, 2, math.nan])
def test_a_relaxation_out_of_range_is_refused(method, relaxation, A, b):
    with pytest.raises(ValueError, match="relaxation must be"):
        solve(method, A, b, relaxation=relaxation)


@pytest.mark.parametrize("method", DISCRETE)
@pytest.mark.parametrize(
    ("levels", "message"), [([1, 0], "ascending"), ([1, 1], "repeats"), ([1], "2 to 255"), ([0, math.nan], "finite")]
)
def test_bad_levels_are_refused(method, levels, message, A, b):
    with pytest.raises(ValueError, match=message):
        solve(method, A, b, levels=levels)


@pytest.mark.parametrize("method", ITERATIVE)
def test_bad_shared_options_are_refused(method, A, b):
    for name, value in [
        ("iterations", -1),
        ("iterations", 2.5),
        ("bounds", (1, 0)),
        ("bounds", 3),
        ("x0", torch.ones(14, 12)),
        ("x0", torch.full(A.image_shape, math.nan)),
        ("support", torch.ones(A.image_shape)),
        ("support", torch.zeros(A.image_shape, dtype=torch.bool)),
        ("ignore", torch.ones(b.shape, dtype=torch.bool)),
    ]:
        with pytest.raises((ValueError, TypeError), match=name):
            solve(method, A, b, **{name: value})
