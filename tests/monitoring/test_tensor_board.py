import io
import math
import pickle

import matplotlib.image
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchtomo as tt
from torchtomo.monitoring import Monitor, Step, TensorBoard

RAMP = torch.tensor([[0.0, 1.0], [2.0, 4.0]])


def run(callbacks, steps, method="demo", settings=None):
    with Monitor(callbacks, method, steps, settings or {}) as monitor:
        for i in range(1, steps + 1):
            scalars = {"residual": torch.tensor([1.0, 2.0, 6.0]) * i, "temperature": 0.5}
            if monitor.report(Step(i, i == steps, image=lambda i=i: RAMP * i, scalars=scalars.copy)):
                break


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0}).Reload()


def trace(events, tag):
    return [(event.step, event.value) for event in events.Scalars(tag)]


def test_scalars_their_spread_and_the_reference_error_are_read_back(tmp_path):
    run([TensorBoard(tmp_path / "new" / "run", reference=2 * RAMP)], 2)
    events = read(tmp_path / "new" / "run")
    assert {tag: trace(events, tag) for tag in events.Tags()["scalars"]} == {
        "demo/residual": [(1, 3), (2, 6)],
        "demo_spread/residual_min": [(1, 1), (2, 2)],
        "demo_spread/residual_max": [(1, 6), (2, 12)],
        "demo/temperature": [(1, 0.5), (2, 0.5)],
        "demo/reference_error": [(1, 0.5), (2, 0)],
        "demo/psnr": [(1, pytest.approx(10 * math.log10(64 / (21 / 4))))],  # that of the second step is infinite
    }


def test_a_spread_is_logged_from_the_first_step_at_which_there_is_one(tmp_path):
    with Monitor([TensorBoard(tmp_path)], "demo", 3, {}) as monitor:
        for i, errors in enumerate([[4.0, 4.0], [1.0, 3.0], [0.0, 0.0]], 1):
            scalars = {"error": torch.tensor(errors), "temperature": torch.ones(2)}
            monitor.report(Step(i, i == 3, image=lambda: RAMP, scalars=scalars.copy))
    events = read(tmp_path)
    assert {tag: trace(events, tag) for tag in events.Tags()["scalars"] if "spread" in tag} == {
        "demo_spread/error_min": [(2, 1), (3, 0)],
        "demo_spread/error_max": [(2, 3), (3, 0)],
    }


def test_snapshots_are_read_back(tmp_path):
    run([TensorBoard(tmp_path, snapshot_every=2)], 5)
    images = read(tmp_path).Images("demo/image")
    assert [image.step for image in images] == [2, 4, 5]
    pixels = matplotlib.image.imread(io.BytesIO(images[-1].encoded_image_string))[..., 0]
    assert pixels == pytest.approx(RAMP.numpy() / 4, abs=1 / 255)


def test_settings_are_hparams_and_literal_text(tmp_path):
    settings = {"weight": 0.25, "levels": torch.tensor([0, 1]), "mask": torch.ones(9, 9), "note": "a\n# <b>"}
    run([TensorBoard(tmp_path)], 1, settings=settings)
    events = read(tmp_path)
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    hparams = metadata.parse_session_start_info_plugin_data(content).hparams
    assert hparams["weight"].number_value == 0.25
    assert [hparams[name].string_value for name in ("method", "levels", "mask")] == [
        "demo",
        "[0, 1]",
        "array of shape (9, 9)",
    ]
    text = events.Tensors("demo/settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert text.endswith("    note = a\n    # <b>")


def test_the_step_at_which_another_callback_stops_is_logged(tmp_path):
    run([TensorBoard(tmp_path, every=3), lambda step: step.iteration == 7], 100)
    events = read(tmp_path)
    assert [step for step, _ in trace(events, "demo/residual")] == [1, 3, 6, 7]
    assert events.Images("demo/image")[-1].step == 7


def test_stages_share_one_file_and_a_repeated_method_continues_its_curve(tmp_path):
    board = TensorBoard(tmp_path)
    for method in "tv", "gibbs", "tv":
        run([board], 2, method)
        board = pickle.loads(pickle.dumps(board))
    events = read(tmp_path)
    assert [step for step, _ in trace(events, "tv/residual")] == [1, 2, 3, 4]
    assert [step for step, _ in trace(events, "gibbs/residual")] == [1, 2]
    assert len(list(tmp_path.iterdir())) == 1


def test_an_interval_of_zero_is_refused(tmp_path):
    with pytest.raises(ValueError, match="every must be at least 1"):
        TensorBoard(tmp_path, every=0)


def test_a_long_run_of_short_steps_is_thinned_out_after_its_start(tmp_path):
    run([TensorBoard(tmp_path)], 2000)
    steps = [step for step, _ in trace(read(tmp_path), "demo/residual")]
    assert steps[:300] == list(range(1, 301))
    assert steps[-1] == 2000
    assert len(steps) < 1000


def test_a_quick_run_of_chains_still_has_a_curve(tmp_path):
    run([TensorBoard(tmp_path)], 100, settings={"chains": 4})
    steps = torch.tensor([step for step, _ in trace(read(tmp_path), "demo/residual")])
    assert steps.diff().max() <= 10


def test_a_volume_has_one_error_and_shows_three_sections(tmp_path):
    volume = torch.zeros(3, 5, 7)
    volume[1, 2, 3] = 1
    tt.sirt(
        tt.operators.Identity((3, 5, 7)), volume, iterations=1, callbacks=TensorBoard(tmp_path, reference=2 * volume)
    )
    events = read(tmp_path)
    assert trace(events, "sirt/reference_error") == [(1, 0.5)]
    picture = matplotlib.image.imread(io.BytesIO(events.Images("sirt/image")[0].encoded_image_string))
    assert picture.shape[:2] == (5, 7 + 7 + 5)
    assert torch.from_numpy(picture[..., 0]).nonzero().tolist() == [[1, 7 + 3], [1, 14 + 2], [2, 3]]


def test_a_volume_with_empty_slices_gets_the_psnr_and_ssim_of_the_whole(tmp_path):
    truth = tt.simulation.ball(4.0, 2.0).image(tt.Grid((12, 13, 14)))
    board, volume = TensorBoard(tmp_path, reference=truth), truth + 0.1 * truth.roll(2, 0)
    tt.sirt(tt.operators.Identity(truth.shape), volume, iterations=1, callbacks=board)
    pair, window = (truth.numpy(), volume.numpy()), {"gaussian_weights": True, "use_sample_covariance": False}
    psnr, ssim = peak_signal_noise_ratio(*pair, data_range=2), structural_similarity(*pair, data_range=2, **window)
    assert trace(read(tmp_path), "sirt/psnr") == [(1, pytest.approx(psnr, abs=1e-3))]
    assert trace(read(tmp_path), "sirt/ssim") == [(1, pytest.approx(ssim, abs=1e-4))]
