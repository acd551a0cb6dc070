"""The automatic method at its defaults, on measured scans."""

import matplotlib.image
import pytest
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
