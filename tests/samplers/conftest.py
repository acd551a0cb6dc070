import itertools
import math

import pytest
import scipy.stats
import torch

import torchtomo as tt


@pytest.fixture(scope="session")
def parallel():
    """Make the projector of a square image and evenly spread views that cover it."""

    def make(size, views):
        beam = tt.ParallelBeam(torch.arange(views) * math.pi / views, 2 * math.ceil(size / math.sqrt(2)))
        return tt.Projector(beam, tt.Grid((size, size)))

    return make


@pytest.fixture(scope="session")
def fan():
    """A projector with nothing square or of unit size about it, two slices, and their data."""
    beam = tt.FanBeam(torch.arange(5) * 1.1 + 0.2, 21, bin_size=0.9, source_to_origin=12.0, source_to_detector=24.0)
    A = tt.Projector(beam, tt.Grid((11, 13), pixel_size=0.5), model="strip")
    x = torch.stack([tt.simulation.blobs((11, 13), scale=0.2, seed=seed) for seed in (1, 2)])
    return A, x, A(x)


class Enumerable:
    """The row and column sums of an image so small that all its labellings can be listed."""

    def __init__(self, rows, cols, levels):
        self.levels, self.shape = levels, (rows, cols)
        sums = torch.cat([torch.eye(rows).repeat_interleave(cols, 1), torch.eye(cols).repeat(1, rows)])
        self.A = tt.MatrixOperator(sums, self.shape, (rows + cols,))
        self.b = torch.tensor([1.2, 2.1, 0.7, 1.6, 0.9, 1.4][: rows + cols])
        self.labels = torch.tensor(list(itertools.product(range(len(levels)), repeat=rows * cols))).view(-1, rows, cols)
        self.images = torch.tensor(levels, dtype=torch.float64)[self.labels]
        self.residuals = self.images.flatten(1) @ sums.double().T - self.b

    def unlike_pairs(self, diagonal):
        total = torch.zeros(len(self.labels), dtype=torch.float64)
        for p, q in itertools.combinations(itertools.product(*map(range, self.shape)), 2):
            weight = {1: 1, 2: diagonal}.get((p[0] - q[0]) ** 2 + (p[1] - q[1]) ** 2, 0)
            total += weight * (self.labels[:, p[0], p[1]] != self.labels[:, q[0], q[1]])
        return total

    def index(self, labels):
        powers = len(self.levels) ** torch.arange(math.prod(self.shape)).flip(0)
        return (labels.flatten(1) * powers).sum(1)

    def p_value(self, labels, energies):
        """Test independent samples against ``exp(-energies)``, pooling the rare states."""
        expected = len(labels) * (-energies).softmax(0)
        found = self.index(labels).bincount(minlength=len(expected)).double()
        common = expected >= 8
        assert common.sum() > 20
        expected[expected.argmin()] += 1e-9
        pooled = (torch.cat([counts[common], counts[~common].sum()[None]]) for counts in (found, expected))
        return scipy.stats.chisquare(*pooled).pvalue


@pytest.fixture(scope="session")
def enumerable():
    return Enumerable


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    return request.param
