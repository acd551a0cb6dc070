"""What happens where a device has no kernel, a kernel fails, or memory runs out."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from backend import HARDWARE, counting
from calls import LEVELS, Scene
from kinds import BROKEN

import torchtomo as tt
from torchtomo.cli import main
from torchtomo.kernels import dispatch
from torchtomo.pipeline import cluster
from torchtomo.pipeline.automatic import segment
from torchtomo.pipeline.job import Job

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
@pytest.mark.parametrize(
    ("method", "more"),
    [
        (tt.part, {"selection": "residual"}),
        (tt.random_search, {}),
        (tt.metropolis, {"sampling": "sequential"}),
        (tt.metropolis, {"multigrid": True}),
        (tt.anneal, {"tempering": [1, 2], "thin": 100}),
        (tt.gibbs, {"switches": 0.5, "thin": 1}),
    ],
)
def test_chains_that_stay_on_a_gpu_end_as_on_the_cpu(cuda, method, more, space):
    A, b = (CPU.C, CPU.c) if space else (CPU.A, torch.stack([CPU.b, CPU.b.flip(-1)]))
    options = {"chains": 3} | more | ({} if method is tt.metropolis else {"levels": LEVELS})
    options |= {"iterations": 2} if method is tt.gibbs else {"evaluations": 300}
    with counting() as counts, dispatch.recording() as detours:
        found = method(A, b.to(cuda), backend="triton", **options)
    assert (counts["advance_chains"] > 0, detours) == (True, [])
    torch.testing.assert_close(found.images.cpu(), method(A, b, **options).images)


def test_the_definition_of_a_sampler_runs_on_a_gpu_and_says_why_not_without_float64(request):
    options = {"levels": LEVELS, "evaluations": 5, "backend": "torch"}
    found = tt.anneal(CPU.A, CPU.b.to(request.getfixturevalue("cuda")), **options)
    assert torch.equal(found.images.cpu(), tt.anneal(CPU.A, CPU.b, **options).images)
    with pytest.raises(ValueError, match="sums in float64"):
        tt.anneal(CPU.A, CPU.b.to(request.getfixturevalue("mps")), **options)


CALLERS = {
    "project": lambda s: (s.A(s.x), s.C(s.v)),
    "back_project": lambda s: s.A.T(s.b),
    "gather": lambda s: s.C.T(s.c),
    "collect_pixels": lambda s: tt.fbp(s.A, s.b),
    "collect_voxels": lambda s: tt.fbp(s.C, s.c),
    "correct_pixels": lambda s: tt.sart(s.A, s.b, iterations=2),
    "step_pixels": lambda s: tt.tv(s.A, s.b, iterations=2),
    "sweep_rays": lambda s: tt.art(s.A, s.b.expand(16, -1, -1), iterations=2),
    "advance_pixels": lambda s: segment(s.A, s.b, levels=LEVELS, iterations=20, chains=1).image,
    "advance_chains": lambda s: tt.anneal(s.A, s.b, levels=LEVELS, evaluations=50, chains=64).images,
    "subtract_projections": lambda s: tt.anneal(s.A, s.b, levels=LEVELS, evaluations=50, chains=64).images,
}


@pytest.mark.parametrize("name", CALLERS)
def test_a_kernel_that_fails_is_told_of_and_replaced(cuda, name):
    BROKEN.add(name)
    found, notes = said(lambda: CALLERS[name](Scene(cuda, None)))
    assert sum("does not start" in note for note in notes) == 1
    torch.testing.assert_close(found, CALLERS[name](CPU), atol=1e-4, rtol=0, check_device=False)


def test_without_triton_a_matrix_that_cannot_fit_is_not_built(cuda, monkeypatch):
    monkeypatch.setattr(dispatch, "_is_installed", lambda: False)
    monkeypatch.setattr("scipy.sparse.vstack", None)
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

    job = StackJob(STACK, None, "line", (), CPU.C.grid, torch.device(cuda.type), projector=CPU.A)
    for number in range(3):
        monkeypatch.setattr("distributed.get_worker", lambda number=number: SimpleNamespace(name=number))
        assert cluster._on_own_gpu(job).device.index == number % 2
        assert cluster._on_own_gpu(replace(job, device=cuda)).device == cuda


def test_the_check_launches_every_kernel_and_passes(cuda, capsys):
    text = "\n".join(path.read_text() for path in Path(tt.__file__).parent.glob("kernels/**/*.py"))
    kernels = {name for name in re.findall(r"@triton\.jit.*\ndef (\w+)", text) if re.search(rf"\b{name}\[.*\]\(", text)}
    with counting() as counts:
        assert main(["check", "--device", str(cuda), "--size", "8", "--seconds", "600"]) == 0, capsys.readouterr().out
    assert kernels >= set(CALLERS)
    assert [name for name in kernels if not counts[name]] == []


def test_the_check_fails_the_rows_of_a_kernel_that_does_not_start(cuda, capsys, monkeypatch):
    monkeypatch.setattr("torchtomo.pipeline.check.thread_count", lambda: 4)  # so that kernels are compiled together
    BROKEN.update(["collect_voxels", "advance_chains"])
    assert main(["check", "--device", str(cuda), "--size", "8", "--seconds", "600"]) == 1
    assert (
        ": fbp, cone; fbp, helix; fbp, steep cone; part; random_search; metropolis; anneal; gibbs; gibbs, swaps."
        in capsys.readouterr().err
    )


def test_the_check_fails_what_a_device_leaves_to_the_cpu(mps, capsys):
    assert main(["check", "--device", str(mps), "--size", "8", "--seconds", "600"]) == 1
    rows = [line for line in capsys.readouterr().out.splitlines() if "| FAILED |" in line]
    assert len(rows) == 29
    assert [row for row in rows if "It fell back" not in row or "It differs" in row] == []
