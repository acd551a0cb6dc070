"""What happens where a device has no kernel, a kernel fails, or memory runs out."""

import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from backend import HARDWARE, counting
from calls import LEVELS, Scene
from kinds import CUDA, KERNELS

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.kernels import starting
from torchtomo.pipeline import cluster
from torchtomo.pipeline.automatic import segment
from torchtomo.pipeline.automatic.prior import phase_field
from torchtomo.pipeline.job import Job
from torchtomo.samplers import placement

CPU = Scene("cpu", None)


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(warning.message) for warning in caught]


def test_the_pretend_device_refuses_what_a_real_one_does(mps):
    x = torch.ones(3, device=mps)
    for call, error in (x.numpy, TypeError), (x.double, TypeError), (lambda: x + torch.ones(3), RuntimeError):
        with pytest.raises(error):
            call()
    with counting() as counts:
        (x + x).sum().item()
    assert (counts["launches"], counts["waits"]) == (3, 1)


@pytest.mark.parametrize("method", [tt.anneal, tt.mart_ap, segment])
def test_a_sequential_method_goes_to_the_cpu_with_one_note(mps, method):
    options = {"levels": LEVELS, "evaluations" if method is tt.anneal else "iterations": 20}
    _, notes = said(lambda: method(CPU.A, CPU.b.abs().to(mps), **options))
    assert len(notes) == 1
    assert "runs on the CPU and returns its result to pretend:0" in notes[0]


def test_there_is_no_note_if_numba_was_asked_for(mps):
    assert said(lambda: tt.art(CPU.A, CPU.b.to(mps), backend="numba"))[1] == []
    assert said(lambda: tt.part(CPU.A, CPU.b.to(mps), levels=LEVELS, evaluations=9, backend="numba"))[1] == []


@pytest.mark.parametrize("space", [False, True])
@pytest.mark.parametrize("method", [tt.part, tt.metropolis, tt.anneal, tt.gibbs])
def test_chains_on_a_gpu_make_the_moves_of_the_cpu(cuda, method, space, monkeypatch):
    monkeypatch.setattr(placement, "CHAINS_PER_CORE", 1)
    A, b = (CPU.C, CPU.c) if space else (CPU.A, torch.stack([CPU.b, CPU.b.flip(-1)]))
    options = {"chains": 20} | ({} if method is tt.metropolis else {"levels": LEVELS})
    options |= {"iterations": 2, "switches": 0.5} if method is tt.gibbs else {"evaluations": 300}
    with counting() as counts:
        found, notes = said(lambda: method(A, b.to(cuda), **options))
    assert (counts["kernels"] > 1, notes) == (True, [])
    assert torch.equal(found.images.cpu(), method(A, b, **options).images)


def test_without_numba_cuda_gibbs_takes_triton(cuda, monkeypatch):
    monkeypatch.setattr(placement, "CHAINS_PER_CORE", 1)
    monkeypatch.setattr(placement, "has_numba_cuda", lambda device: False)
    A = tt.Projector(CPU.beam, tt.Grid((4, 4), 3.0))
    with counting() as counts:
        found = tt.gibbs(A, CPU.b.to(cuda), levels=LEVELS, iterations=2, chains=1)
    assert counts["kernels"] == 3  # and the first only shows that Triton starts
    assert torch.equal(found.images.cpu(), tt.gibbs(A, CPU.b, levels=LEVELS, iterations=2, chains=1).images)


def test_the_definition_of_a_sampler_runs_on_a_gpu_and_says_why_not_without_float64(request):
    options = {"levels": LEVELS, "evaluations": 5, "backend": "torch"}
    found = tt.anneal(CPU.A, CPU.b.to(request.getfixturevalue("cuda")), **options)
    assert torch.equal(found.images.cpu(), tt.anneal(CPU.A, CPU.b, **options).images)
    with pytest.raises(ValueError, match="sums in float64"):
        tt.anneal(CPU.A, CPU.b.to(request.getfixturevalue("mps")), **options)


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize("name", ["walk", "walk in space", "phase field", "rays", "chains"])
def test_a_kernel_that_fails_is_told_of_and_replaced(cuda, name, from_the_start, monkeypatch):
    monkeypatch.setattr(placement, "CHAINS_PER_CORE", 1)
    monkeypatch.setattr(phase_field, "_without_kernel", set())
    call = {
        "walk": lambda s: s.A(s.x),
        "walk in space": lambda s: s.C(s.v),
        "phase field": lambda s: segment(s.A, s.b, levels=LEVELS, iterations=20, chains=1).image,
        "rays": lambda s: tt.art(s.A, s.b.expand(16, -1, -1), iterations=2),
        "chains": lambda s: tt.anneal(s.A, s.b, levels=LEVELS, evaluations=50).images,
    }[name]
    assert from_the_start or (starting.has_triton(cuda) and starting.has_numba_cuda(cuda))
    KERNELS.get(name, CUDA).is_broken = True
    found, notes = said(lambda: call(Scene(cuda, None)))
    assert sum("does not start" in note for note in notes) == 1
    torch.testing.assert_close(found.cpu(), call(CPU), atol=1e-4, rtol=0)


def test_a_matrix_that_cannot_fit_is_not_built(cuda, monkeypatch):
    monkeypatch.setattr("torchtomo.operators.weights.matrix", None)
    HARDWARE.free = 4000
    found, notes = said(lambda: tt.Projector(CPU.beam, CPU.grid, "strip")(CPU.x.to(cuda)))
    assert torch.equal(found.cpu(), tt.Projector(CPU.beam, CPU.grid, "strip")(CPU.x))
    assert "nor room for its matrix" in notes[0]


def chunks_of(result):
    return [end - first for first, end in (chunk["slices"] for chunk in result.report["chunks"])]


STACK = tt.Scan(CPU.b * (1 + torch.arange(12.0))[:, None, None], CPU.beam)


def test_chunks_are_sized_by_the_free_memory(cuda):
    options = {"method": "sirt", "iterations": 2, "device": cuda}
    assert chunks_of(tt.reconstruct(STACK, **options)) == [12]
    HARDWARE.free = 200_000
    assert 1 < len(chunks_of(tt.reconstruct(STACK, **options))) <= 12
    HARDWARE.free = 5000
    with pytest.raises(MemoryError, match="pretend:0 has no room for even the smallest chunk"):
        tt.reconstruct(STACK, **options)


@pytest.mark.parametrize("to_file", [False, True])
def test_running_out_of_memory_halves_the_chunk(cuda, monkeypatch, tmp_path, to_file):
    solve, most = Job.solve, 4

    def within_memory(job, slices, *rest):
        if len(slices) > most:
            raise torch.OutOfMemoryError("out of memory")
        return solve(job, slices, *rest)

    options = {"method": "sirt", "iterations": 2, "materials": 2}
    expected = tt.reconstruct(STACK, **options)
    monkeypatch.setattr(Job, "solve", within_memory)
    result = tt.reconstruct(STACK, **options, device=cuda, output=tmp_path if to_file else None)
    assert chunks_of(result) == [3] * 4
    assert torch.equal(result.labels.cpu(), expected.labels)
    most = 0
    with pytest.raises(MemoryError, match="no room"):
        tt.reconstruct(STACK, **options, device=cuda)


def test_each_local_worker_gets_a_gpu_of_its_own_unless_one_is_named(cuda, monkeypatch):
    from torchtomo.pipeline.stack import StackJob

    job = StackJob(STACK, None, "line", (), tt.Grid((1, 1, 1)), torch.device(cuda.type), projector=CPU.A)
    for number in range(3):
        monkeypatch.setattr("distributed.get_worker", lambda number=number: SimpleNamespace(name=number))
        assert cluster._on_own_gpu(job).device.index == number % 2
        assert cluster._on_own_gpu(replace(job, device=cuda)).device == cuda


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_the_check_passes(request, kind, capsys, monkeypatch):
    monkeypatch.setattr("torchtomo.pipeline.check.SLICES_PER_CORE", 1)
    monkeypatch.setattr("torchtomo.solvers.placement.SLICES_PER_CORE", 1)
    assert main(["check", "--device", str(request.getfixturevalue(kind)), "--size", "8"]) == 0
    assert capsys.readouterr().out.count("| ok |") == 16 + (kind == "cuda")


def test_the_check_names_a_kernel_that_is_wrong(cuda, capsys, monkeypatch):
    for name in "rays", "gibbs":
        monkeypatch.setattr(KERNELS[name], "function", lambda *_, **__: 1 / 0)
    monkeypatch.setattr(KERNELS["walk in space"], "function", lambda volumes, *_: volumes.fill_(math.pi))
    assert main(["check", "--device", str(cuda), "--size", "8"]) == 1
    out, error = capsys.readouterr()
    assert "result for: projector, cone; gibbs, Triton." in error
    assert "does not start" in next(line for line in out.splitlines() if line.startswith("| art"))
