import socket

import pytest
import torch

import torchtomo as tt

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.usefixtures("no_drawing")

# Thresholds that all chunks share show that the calibration reaches the workers.
OPTIONS = {"method": "sirt", "iterations": 5, "materials": 2}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_same(result, expected):
    assert torch.equal(result.image, expected.image)
    assert torch.equal(result.labels, expected.labels)
    assert result.report["levels"] == expected.report["levels"]
    assert result.residual == pytest.approx(expected.residual)


@pytest.mark.slow
def test_local_workers_give_the_result_of_one_process(rod_file, tmp_path, solved):
    result = tt.reconstruct(tt.read_scan(**rod_file), output=tmp_path / "out", workers=2, **OPTIONS)
    assert not solved
    assert_same(result, tt.reconstruct(tt.read_scan(**rod_file), **OPTIONS))


@pytest.mark.slow
def test_a_worker_killed_in_the_middle_of_a_chunk_changes_nothing(rod_file, tmp_path, client):
    mark = tmp_path / "killed"

    def die_once_between_image_and_labels():
        import os
        import signal

        from torchtomo.pipeline import stores

        write = stores.write_slices

        def write_then_die(path, start, slices):
            if start == 16 and not mark.exists():
                write(path, start, slices + 1)
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            write(path, start, slices)

        stores.write_slices = write_then_die

    client.run(die_once_between_image_and_labels)
    scan = tt.read_scan(**rod_file)
    result = tt.reconstruct(scan, output=tmp_path / "out", scheduler=client.scheduler.address, **OPTIONS)
    assert mark.exists()
    assert_same(result, tt.reconstruct(scan, **OPTIONS))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_coupled_stack_in_memory_is_sent_in_pieces(rod, tmp_path, client):
    scan = rod(views=6)
    scan = tt.Scan(tt.simulation.add_gaussian_noise(scan.sinogram.expand(18, 6, 32), sigma=0.02), scan.beam)
    options = {"materials": 2, "coupling": 0.5, "chains": 2, "iterations": 20}
    result = tt.reconstruct(scan, output=tmp_path, format="zarr", scheduler=client.scheduler.address, **options)
    expected = tt.reconstruct(scan, **options)
    assert len(result.report["chunks"]) == 2
    assert_same(result, expected)
    assert torch.equal(result.uncertainty, expected.uncertainty)


@pytest.mark.slow
def test_an_error_on_a_worker_arrives_as_it_is(rod, tmp_path, client):
    with pytest.raises(ValueError, match="iterations"):
        tt.reconstruct(rod(20), method="sirt", iterations=-1, output=tmp_path, scheduler=client.scheduler.address)


def test_a_scheduler_that_does_not_answer(rod, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtomo.pipeline.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="no Dask scheduler answers"):
            tt.reconstruct(rod(), method="fbp", output=tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_worker_solves_one_chunk_at_a_time_on_all_its_threads(rod, tmp_path):
    def watch():
        import time

        import torch

        from torchtomo.pipeline.job import Job

        solve = Job.solve

        def watched(job, slices):
            with (tmp_path / "log").open("a", buffering=1) as log:
                log.write(f"{torch.get_num_threads()} ")
                log.flush()
                time.sleep(0.1)
                log.write("done ")
            return solve(job, slices)

        Job.solve = watched

    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(watch)
        tt.reconstruct(rod(40), method="fbp", output=tmp_path / "out", scheduler=cluster.scheduler_address)
    assert (tmp_path / "log").read_text() == "3 done " * 3
