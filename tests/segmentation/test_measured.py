"""The automatic method at its defaults, on measured scans."""

import matplotlib.image
import pytest
import tifffile
import torch

import torchtomo as tt

pytestmark = pytest.mark.slow


def test_the_htc_discs_from_eight_views(data):
    scores, caught, counts = [], [], []
    for name in ("ta", "tb", "tc", "td"):
        scan = tt.preprocess(tt.read_scan(data / "htc2022" / f"htc2022_{name}_full.mat"), views=8)
        result = tt.reconstruct(scan, materials=2, grid=scan.default_grid(512))
        truth = torch.from_numpy(
            matplotlib.image.imread(data / "htc2022" / f"htc2022_{name}_full_recon_fbp_seg.png") > 0
        )
        wrong, doubt = (result.labels != truth).flatten(), result.uncertainty.flatten()
        scores.append(tt.metrics.mcc(result.labels, truth))
        caught.append(wrong[doubt.topk(len(doubt) // 10).indices].sum() / wrong.sum())
        counts.append(doubt.sum() / wrong.sum())
        assert result.warnings == ()
    assert sum(scores) / 4 >= 0.985
    assert sum(caught) / 4 >= 0.8
    assert 0.5 < sum(counts) / 4 < 2


def test_the_molar_from_eight_radiographs(data):
    folder = data / "cone" / "molar"
    truth, scored = (
        torch.from_numpy(tifffile.imread(folder / f"{name}.tif"))[:, 15:-15, 15:-15]  # nothing is scored further out
        for name in ("reference_labels", "scoring_mask")
    )
    result = tt.reconstruct(tt.read_scan(folder, beam="cone"), materials=3, views=8, grid=tt.Grid(tuple(truth.shape)))
    found, truth = result.labels[scored > 0][None], truth[scored > 0][None]
    assert tt.metrics.mcc(found > 0, truth > 0) >= 0.983
    assert tt.metrics.mcc(found == 2, truth == 2) >= 0.95
    assert 0.5 < result.uncertainty[scored > 0].sum() / (found != truth).sum() < 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("views", [8, 12])
def test_spongy_bones_from_few_radiographs(data, views):
    folder = data / "cone" / "bones"
    truth, scored = (
        torch.from_numpy(tifffile.imread(folder / f"{name}.tif")) for name in ("reference_labels", "scoring_mask")
    )
    result = tt.reconstruct(
        tt.read_scan(folder, beam="cone"), materials=2, views=views, grid=tt.Grid(tuple(truth.shape))
    )
    found, truth = result.labels[scored > 0][None], truth[scored > 0][None]
    assert tt.metrics.mcc(found, truth) >= 0.93
    assert 0.5 < result.uncertainty[scored > 0].sum() / (found != truth).sum() < 2


def test_four_levels_of_the_shale_do_not_collapse(data):
    scan = tt.read_scan(data / "shale" / "shale_prj.tiff", angles="0..180")
    scan, levels = tt.preprocess(scan, crop="55:311", binning=2), [0, 0.333, 0.66, 1]
    truth, few = tt.reconstruct(scan, method="fbp", levels=levels).labels, tt.preprocess(scan, views=20)
    given, found = (tt.reconstruct(few, chains=4, **known) for known in ({"levels": levels}, {"materials": 4}))
    assert (found.labels != truth).sum() < 1.5 * (given.labels != truth).sum()
    assert found.levels.tolist() == pytest.approx(levels, abs=0.05)
