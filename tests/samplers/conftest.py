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


@pytest.fixture(scope="session")
def cone():
    """The same for volumes, in a cone with a rolled detector."""
    distances = {"source_to_origin": 12.0, "source_to_detector": 24.0}
    beam = tt.ConeBeam(torch.arange(4) * 1.1 + 0.2, 7, 19, bin_size=0.9, roll=0.1, **distances)
    A = tt.Projector(beam, tt.Grid((3, 11, 13), pixel_size=0.5))
    x = torch.stack([tt.simulation.blobs((11, 13), scale=0.2, seed=seed) for seed in range(6)]).view(2, 3, 11, 13)
    return A, x, A(x)


@pytest.fixture(params=["fan", "cone"])
def any_scan(request):
    return request.getfixturevalue(request.param)


class Enumerable:
    """The sums over each row, column and slice of an image so small that all its labellings can be listed."""

    def __init__(self, shape, levels):
        self.levels, self.shape = levels, shape
        self.pixels = torch.tensor(list(itertools.product(*map(range, shape))))
        sums = torch.stack([self.pixels[:, axis] == i for axis, n in enumerate(shape) for i in range(n)]).float()
        self.A = tt.MatrixOperator(sums, shape, (len(sums),))
        self.b = torch.tensor([1.2, 2.1, 0.7, 1.6, 0.9, 1.4, 1.8, 0.8, 1.1][: len(sums)])
        self.labels = torch.tensor(list(itertools.product(range(len(levels)), repeat=len(self.pixels)))).view(
            -1, *shape
        )
        self.images = torch.tensor(levels, dtype=torch.float64)[self.labels]
        self.residuals = self.images.flatten(1) @ sums.double().T - self.b

    def unlike_pairs(self, diagonals=True):
        """Count the pairs of unlike pixels that touch, each with the reciprocal of their distance."""
        total, labels = torch.zeros(len(self.labels), dtype=torch.float64), self.labels.flatten(1)
        for p, q in itertools.combinations(range(len(self.pixels)), 2):
            step = (self.pixels[p] - self.pixels[q]).abs()
            if step.max() == 1 and (diagonals or step.sum() == 1):
                total += (labels[:, p] != labels[:, q]).double() / math.sqrt(step.sum())
        return total

    def index(self, labels):
        powers = len(self.levels) ** torch.arange(math.prod(self.shape)).flip(0)
        return (labels.flatten(1) * powers).sum(1)

    def p_value(self, labels, energies, common=20):
        """Test independent samples against ``exp(-energies)``, pooling the rare states. Over `common` must remain."""
        expected = len(labels) * (-energies).softmax(0)
        found = self.index(labels).bincount(minlength=len(expected)).double()
        frequent = expected >= 8
        assert frequent.sum() > common
        expected[expected.argmin()] += 1e-9
        pooled = (torch.cat([counts[frequent], counts[~frequent].sum()[None]]) for counts in (found, expected))
        return scipy.stats.chisquare(*pooled).pvalue


@pytest.fixture(scope="session")
def enumerable():
    return Enumerable


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    return request.param
