"""What only a card can show of the projectors and the solvers: graphs, streams, repeated bits and half precision."""

import math
from functools import partial

import pytest
import torch

import torchtomo as tt

# Sides that are no multiples of a tile, and enough programs that they run in an order of their own.
TURN, DISTANCES = 0.1 + torch.arange(23) * math.tau / 23, {"source_to_origin": 200, "source_to_detector": 400}
SCANS = {
    "parallel": (tt.ParallelBeam(TURN / 2, 131), (97, 101), (5,)),
    "fan": (tt.FanBeam(TURN, 131, 2.0, **DISTANCES), (97, 101), ()),
    "cone": (tt.ConeBeam(TURN, 45, 67, 2.0, **DISTANCES), (41, 53, 59), ()),
    "rolled": (tt.ConeBeam(TURN, 45, 67, 2.0, roll=0.05, **DISTANCES), (41, 53, 59), (2,)),
    "helix": (tt.ConeBeam(2 * TURN, 45, 67, 2.0, rise=20.0, **DISTANCES), (41, 53, 59), ()),
}
METHODS = {
    "projector": lambda A, b: A(A.T(b)),
    "fbp": tt.fbp,
    **{method.__name__: partial(method, iterations=2) for method in (tt.sirt, tt.sart, tt.cgls, tt.mlem, tt.tv)},
}

pytestmark = pytest.mark.filterwarnings("error:.* runs on the CPU ")


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture(params=SCANS)
def scan(request, card):
    """A projector, and the data of two objects."""
    beam, shape, batch = SCANS[request.param]
    A = tt.Projector(beam, tt.Grid(shape))
    x = torch.rand(2, *batch, *shape, generator=torch.Generator().manual_seed(0))
    x[1, ..., 20:] *= 3
    return A, *A(x.to(card))


def assert_near(found, expected, share=1e-4):
    assert (found.cpu().float() - expected.cpu()).norm() <= share * expected.norm().item()


def test_the_result_is_that_of_the_cpu(method, scan):
    A, b, _ = scan
    assert_near(method(A, b), method(A, b.cpu()))


def test_a_captured_graph_follows_its_input(method, scan):
    A, b, other = scan
    expected, graph = method(A, other), torch.cuda.CUDAGraph()
    method(A, b)  # which compiles the kernels for its alignment
    with torch.cuda.graph(graph):
        found = method(A, b)
    b.copy_(other)
    graph.replay()
    assert_near(found, expected)


def test_each_call_gives_the_same_bits_and_stays_on_the_gpu_when_that_is_demanded(method, scan):
    A, b, _ = scan
    first = method(A, b)
    assert all(torch.equal(method(A, b), first) for _ in range(5))
    # This also fills new tensors with NaN, so that one which a kernel leaves unwritten shows.
    torch.use_deterministic_algorithms(True)
    try:
        assert_near(method(tt.Projector(A.beam, A.grid), b), first)
    finally:
        torch.use_deterministic_algorithms(False)


def test_work_is_queued_on_the_current_stream(method, scan):
    A, b, other = scan
    expected, stream = method(A, other), torch.cuda.Stream()
    method(A, b)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        torch.cuda._sleep(10**8)  # cycles, in which a kernel on another stream would read the old data
        found = method(A, b.copy_(other))
    stream.synchronize()
    assert_near(found, expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_summed_in_float32(method, scan, dtype):
    A, b, _ = scan
    b = (b / 100).to(dtype)
    found = method(A, b)
    assert found.dtype == dtype
    assert_near(found, method(A, b.float()), torch.finfo(dtype).eps)


@pytest.mark.parametrize("scan", ["parallel", "cone"], indirect=True)
def test_it_compiles_to_one_graph(method, scan):
    A, b, _ = scan
    torch.compiler.reset()
    assert_near(torch.compile(lambda b: method(A, b), fullgraph=True, backend="aot_eager")(b), method(A, b))


def test_the_data_may_be_on_a_gpu_that_is_not_the_current_one(method, scan):
    if torch.cuda.device_count() < 2:
        pytest.skip("there is only one GPU")
    A, b, _ = scan
    found = method(A, b.to("cuda:1"))
    assert found.device == torch.device("cuda:1")
    assert_near(found, method(A, b))
