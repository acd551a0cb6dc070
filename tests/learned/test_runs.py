import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtomo.cli import main
from torchtomo.learned import Denoiser, DenoiserTraining, ShapeScans, load_prior, runs, save_prior, train

SMALL = {"steps": 6, "size": 8, "batch_size": 2, "widths": [16, 16]}


def test_an_interrupted_training_ends_with_the_weights_of_an_unbroken_one(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runs, "_EPOCH_STEPS", 2)
    expected = load_prior("denoiser", train("denoiser", tmp_path / "whole", **SMALL))
    step, steps = DenoiserTraining.training_step, []

    def interrupting(self, batch):
        steps.append(self.global_step)
        if len(steps) == 4:
            raise KeyboardInterrupt
        return step(self, batch)

    monkeypatch.setattr(DenoiserTraining, "training_step", interrupting)
    line = [
        "train",
        "denoiser",
        "-o",
        str(tmp_path / "cut"),
        "-q",
        "--steps=6",
        "--size=8",
        "--batch-size=2",
        "--widths=16,16",
    ]
    assert main(line) == 130
    assert "repeat the command" in capsys.readouterr().err
    assert main(line) == 0
    assert steps == [0, 1, 2, 3, 2, 3, 4, 5]
    torch.testing.assert_close(
        load_prior("denoiser", tmp_path / "cut" / "prior.pt").state_dict(), expected.state_dict()
    )


@pytest.fixture
def stored(tmp_path):
    """Return a training of format 1 that was cut short after 200 of its steps, and the call that goes on with it."""
    folder = shutil.copytree(Path(__file__).parent / "fixtures" / "training-1", tmp_path / "training")
    return folder, lambda: train("denoiser", folder, steps=202, size=8, batch_size=1, widths=[2])


def test_a_training_of_format_1_goes_on(stored, monkeypatch):
    (folder, resume), step, steps = stored, DenoiserTraining.training_step, []
    before = torch.load(folder / "checkpoint.ckpt")["state_dict"]["network.unet.first.weight"]
    monkeypatch.setattr(
        DenoiserTraining, "training_step", lambda self, batch: steps.append(self.global_step) or step(self, batch)
    )
    after = load_prior("denoiser", resume()).unet.first.weight
    assert steps == [200, 201]
    assert 0 < (after - before).abs().max() < 1e-3  # the learning rate has all but reached zero


def test_a_training_of_a_later_format_is_refused(stored):
    folder, resume = stored
    record = folder / "training.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        resume()


def test_the_command_tunes_the_shipped_prior_on_a_folder_and_logs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("square.npy", np.pad(np.ones((8, 8)), 4))
    assert main(["train", "shapes", "--images=.", "--start=learned", "--steps=2", "--size=16", "-o", "out", "-q"]) == 0
    assert "prior.pt" in capsys.readouterr().out
    new, old = (load_prior("shapes", path).unet.first.weight for path in ("out/prior.pt", None))
    assert 0 < (new - old).norm() < 0.2 * old.norm()
    tags = EventAccumulator("out/logs").Reload().Tags()
    assert {"training/loss", "validation/wrong_pixel_share"} <= set(tags["scalars"])
    assert tags["images"] == ["validation/truth_above_probability"]


def test_a_last_short_epoch_is_saved_and_other_settings_overwrite_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_EPOCH_STEPS", 4)
    path = train("denoiser", tmp_path, **SMALL)
    assert torch.load(tmp_path / "checkpoint.ckpt")["global_step"] == 6
    contents = path.read_bytes()
    with pytest.raises(ValueError, match="holds a training with seed=0"):
        train("denoiser", tmp_path, seed=1, **SMALL)
    assert train("denoiser", tmp_path, **SMALL).read_bytes() == contents


def test_a_checkpoint_that_is_cut_short_spares_the_last_one(stored, monkeypatch):
    (folder, resume), save = stored, torch.save
    before = (folder / "checkpoint.ckpt").read_bytes()

    def die_in_the_checkpoint(contents, file):
        if "global_step" not in contents:
            return save(contents, file)
        file.write(b"half")
        file.flush()
        # The draft is on the checkpoint's own disk, where a rename is atomic.
        seen.append((Path(file.name).parent, (folder / "checkpoint.ckpt").read_bytes()))
        raise OSError("killed")

    seen = []
    with monkeypatch.context() as patch:
        patch.setattr(torch, "save", die_in_the_checkpoint)
        with pytest.raises(OSError, match="killed"):
            resume()
    assert seen == [(folder, before)]
    resume()
    assert torch.load(folder / "checkpoint.ckpt")["global_step"] == 202


def test_a_training_notices_that_its_first_weights_have_changed(tmp_path):
    options = {"start": tmp_path / "start.pt", "steps": 1, "size": 8, "batch_size": 1}
    save_prior(Denoiser([2]), options["start"])
    train("denoiser", tmp_path / "out", **options)
    save_prior(Denoiser([2]), options["start"])
    with pytest.warns(UserWarning, match=r"start\.pt has changed"):
        train("denoiser", tmp_path / "out", **options)


@pytest.mark.slow
def test_several_processes_train_inside_a_slurm_job(tmp_path):
    job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "train.sh", "SLURM_NTASKS": "1", "SLURM_NODELIST": "localhost"}
    job |= {"SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
    (tmp_path / "script.py").write_text(
        "import os, pathlib, torchtomo.learned as learned\n"
        "learned.train('denoiser', 'out', steps=2, size=8, batch_size=1, widths=[2], processes=2)\n"
        "pathlib.Path(f'rank-{os.environ.get(\"LOCAL_RANK\")}').touch()\n"
    )
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=os.environ | job, check=True, timeout=600)
    assert (tmp_path / "rank-1").exists()
    assert torch.load(tmp_path / "out" / "checkpoint.ckpt")["global_step"] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--steps 0", "steps must be"),
        ("--widths a", "not a list of whole numbers"),
        ("--widths 0", "positive"),
        ("--widths 8 --start learned", "not both"),
        ("--images nowhere", "nowhere is not a folder"),
        ("--learning-rate nan", "learning_rate"),
        ("--device abacus", "cannot be used"),
        ("--seed -1", "seed"),
    ],
)
def test_bad_options_get_one_line_and_write_nothing(tmp_path, capsys, options, message):
    assert main(["train", "shapes", "-o", str(tmp_path / "out"), *options.split()]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_a_training_in_stretches_ends_with_the_weights_of_an_unbroken_one(tmp_path, capsys):
    options = SMALL | {"images": "families", "steps": 3}
    expected = load_prior("denoiser", train("denoiser", tmp_path / "whole", **options))
    line = "train denoiser -q --images=families --steps=3 --size=8 --batch-size=2 --widths=16,16 --minutes=1e-9"
    for left in 2, 1:
        assert main([*line.split(), "-o", str(tmp_path / "cut")]) == 0
        assert f"{left}. Repeat the command" in capsys.readouterr().out
    found = load_prior("denoiser", train("denoiser", tmp_path / "cut", **options))
    torch.testing.assert_close(found.state_dict(), expected.state_dict())


def test_large_batches_are_drawn_only_for_the_steps_that_start_one(tmp_path, monkeypatch):
    draw, steps = ShapeScans._batch, []

    def counting(self, rng, training):
        steps.extend([self.trainer.global_step] * training)
        self.batch_size = 1
        batch, self.batch_size = draw(self, rng, training), 32
        return batch

    monkeypatch.setattr(ShapeScans, "_batch", counting)
    train("shapes", tmp_path, images="families", steps=6, size=8, batch_size=32, widths=[2])
    assert steps == [0, 1, 4]
