"""Every public call that takes or makes tensors, as a function of a small scene whose tensors are on some device."""

import dataclasses
import math
from functools import cached_property

import numpy as np
import scipy.sparse.linalg
import torch

import torchtomo as tt
from torchtomo import learned, metrics, scans, simulation
from torchtomo.pipeline.automatic import Calibration, Spectrum, segment

LEVELS = [0.0, 0.125]
PART = simulation.disc(6.0, 0.125) + simulation.disc(2.0, -0.125, centre=(2.0, 1.0))


class Scene:
    """`mask` and `support` stay on the CPU, as a user's often do."""

    def __init__(self, device, folder):
        self.device, self.folder = device, folder
        self.beam, self.grid = tt.ParallelBeam(np.arange(6) * math.pi / 6, 20), tt.Grid((16, 16))
        self.fan = tt.FanBeam(np.arange(8) * math.pi / 4, 20, 2.0, source_to_origin=50, source_to_detector=100)
        self.cone = tt.ConeBeam(self.fan.angles, 10, 12, 2.0, source_to_origin=50, source_to_detector=100)
        self.A, self.C = tt.Projector(self.beam, self.grid), tt.Projector(self.cone, tt.Grid((8, 10, 10)))
        self.x, self.v = (
            PART.image(self.grid, device=device),
            simulation.ball(3.2, 0.125).image(self.C.grid, device=device),
        )
        self.b = simulation.add_poisson_noise(PART.project(self.beam, device=device), 1e5)
        self.c = simulation.add_poisson_noise(simulation.ball(3.2, 0.125).project(self.cone, device=device), 1e5)
        self.mask, self.support = (
            torch.from_numpy(np.eye(6, 20, 5, bool)),
            torch.from_numpy(~np.eye(16, k=14, dtype=bool)),
        )

    @cached_property
    def dense(self):
        """A scan with the axis off centre, an offset, a dead pixel and a stripe."""
        beam = tt.ParallelBeam(np.arange(60) * math.pi / 60, 64, 0.25)
        b = PART.project(tt.ParallelBeam(beam.angles, 64, 0.25, 0.5), device="cpu") + 0.1
        b = simulation.add_poisson_noise(b.expand(2, -1, -1), 1e5)
        b[..., 20], b[..., 40] = 9.0, b[..., 40] + 0.2
        return tt.Scan(b.to(self.device), beam)

    def matrix(self):
        return tt.MatrixOperator(self.A.to_sparse(), self.A.image_shape, self.A.data_shape)

    def network(self, kind, *arguments, **options):
        with torch.device("cpu"):
            torch.manual_seed(0)
            return kind(*arguments, **options).to(self.device)

    def reconstruct(self, **options):
        result = tt.reconstruct(tt.Scan(self.b, self.beam, ignore=self.mask), grid=self.grid, **options)
        return result.image


def gradient(function, x):
    x = x.detach().clone().requires_grad_()
    return torch.autograd.grad(function(x).square().sum(), x)[0]


def of_chains(chains):
    return chains.images, chains.best, chains.mean, chains.std, chains.errors, chains.energies, chains.evaluations


def resumed(s):
    tt.gibbs(s.A, s.b, levels=LEVELS, noise=0.05, iterations=2, chains=2).save(s.folder / "chains.npz")
    earlier = tt.Chains.load(s.folder / "chains.npz")
    return of_chains(tt.gibbs(s.A, s.b, levels=LEVELS, noise=0.05, iterations=4, chains=2, resume=earlier))


def watched(s, method, **options):
    history = tt.History(reference=s.x, images=True)
    callbacks = [history, tt.EarlyStop(), tt.ProgressBar(), tt.TensorBoard(s.folder / "logs", reference=s.x)]
    result = method(s.A, s.b, callbacks=callbacks, **options)
    return result if isinstance(result, torch.Tensor) else result.image if method is segment else result.mean


def saved(s):
    result = tt.reconstruct(tt.Scan(s.c, s.cone), method="sirt", iterations=3, levels=LEVELS, grid=s.C.grid)
    result.save(s.folder / "saved", mesh="stl")
    return tt.Reconstruction.load(s.folder / "saved").image.to(s.device), result.labels, result.measurements[0].size


def from_a_file(s):
    np.save(s.folder / "scan.npy", s.dense.sinogram[0].neg().exp().cpu())
    return tt.reconstruct(tt.read_scan(s.folder / "scan.npy", angles="0:180", kind="intensity"), device=s.device).image


def learnable(s, beam, grid, x):
    angles = beam.angles.float().to(s.device)
    return gradient(lambda turned: tt.Projector(type(beam)(**vars_of(beam, turned)), grid, "joseph")(x), angles)


def vars_of(beam, angles):
    sizes = {"n_rows": beam.n_rows} if beam.ndim == 3 else {}
    return {"angles": angles, **sizes, "n_bins": beam.n_bins, "source_to_origin": 50, "source_to_detector": 100}


CALLS = {
    **{
        f"Projector, {model}": lambda s, model=model: (A := tt.Projector(s.fan, s.grid, model)).T(A(s.x))
        for model in ("line", "strip", "joseph", "count")
    },
    **{
        f"Projector, backend {name}": lambda s, name=name: (
            (A := tt.Projector(s.beam, s.grid, backend=name)).T(A(s.x.expand(2, -1, -1))),
            tt.Projector(s.cone, s.C.grid, backend=name)(s.v),
        )
        for name in ("torch", "numba")
    },
    "Projector in space": lambda s: s.C.T(s.C(s.v)),
    "project_mesh": lambda s: gradient(
        lambda corners: tt.project_mesh(corners, [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], s.cone, samples=2),
        torch.from_numpy(4 * np.eye(4, 3, -1, np.float32) - 1.1).to(s.device),
    ),
    "gradients of images": lambda s: (gradient(s.A, s.x), gradient(s.C.T, s.c)),
    "gradients of a fan": lambda s: learnable(s, s.fan, s.grid, s.x),
    "gradients of a cone": lambda s: learnable(s, s.cone, s.C.grid, s.v),
    "beams of tensors": lambda s: tt.Projector(tt.ParallelBeam(s.beam.angles.float().to(s.device), 20), s.grid)(s.x),
    "VectorBeam": lambda s: tt.Projector(*tt.from_astra(*tt.to_astra(s.fan, s.grid)))(s.x),
    "VectorBeam3D": lambda s: tt.Projector(s.cone.to_vectors().binned(2).shifted(1.0), s.C.grid)(s.v),
    "skimage": lambda s: tt.from_skimage(*tt.to_skimage(s.b, s.beam, s.grid)[:2])[0].shape,
    "sums": lambda s: (s.A.row_sums(device=s.device), s.C.column_sums(device=s.device), s.A.norm(device=s.device)),
    "subset": lambda s: s.A.subset(torch.tensor([0, 2], device=s.device))(s.x),
    "MatrixOperator": lambda s: (s.matrix().T(s.b), s.matrix().to(s.device).subset([1, 2])(s.x)),
    "MatrixOperator of a tensor": lambda s: tt.MatrixOperator(s.x)(s.x[3]),
    "composed": lambda s: ((2 * s.A).T(s.b), (s.b * s.A)(s.x), (s.A.T @ s.A)(s.x), (s.A + s.A)(s.x)),
    "Stack": lambda s: (B := tt.operators.Stack([s.A, 0.1 * tt.operators.Identity((16, 16))])).T(B(s.x)),
    "from_scipy": lambda s: tt.cgls(tt.operators.from_scipy(s.A.to_scipy(), (16, 16), (6, 20)), s.b, iterations=2),
    "to_scipy": lambda s: float(scipy.sparse.linalg.norm(scipy.sparse.csr_array(s.A.to_scipy() @ np.eye(256, 3)))),
    **{
        f"{method.__name__}{words}": lambda s, method=method, which=which: method(*which(s), iterations=2)
        for method in (tt.sirt, tt.sart, tt.cgls, tt.tv, tt.art, tt.mart, tt.mlem)
        for words, which in {
            "": lambda s: (s.A, s.b.clamp(min=0)),
            " in space": lambda s: (s.C, s.c.clamp(min=0)),
            " of a matrix": lambda s: (s.matrix().to(s.device), s.b.clamp(min=0)),
        }.items()
    },
    **{
        f"{method.__name__} with masks": lambda s, method=method: method(
            s.A, s.b.abs(), iterations=2, ignore=s.mask, support=s.support, x0=s.x.cpu() + 0.1
        )
        for method in (tt.sirt, tt.sart, tt.cgls, tt.tv, tt.art, tt.mart, tt.mlem)
    },
    **{
        f"{method.__name__}, backend {name}": lambda s, method=method, name=name: method(
            s.A, s.b.abs(), backend=name, iterations=1
        )
        for method in (tt.sart, tt.tv, tt.art, tt.mart)
        for name in ("torch", "numba")
    },
    **{
        method.__name__: lambda s, method=method: method(s.A, s.b.abs(), levels=s.x.unique(), iterations=2)
        for method in (tt.dart, tt.mart_ap, tt.binary_sart)
    },
    "mart_ap along edges": lambda s: tt.mart_ap(s.A, s.b.abs(), levels=s.x.unique(), along_edges=1, iterations=2),
    "gradients of solvers": lambda s: [
        gradient(lambda b, f=f: f(s.A, b, iterations=1), s.b) for f in (tt.sirt, tt.art)
    ],
    "fbp": lambda s: (tt.fbp(s.A, s.b, ignore=s.mask), tt.fbp(s.A, s.b, backend="numba"), tt.fbp(2 * s.A, s.b)),
    "fbp of a fan": lambda s: tt.fbp(A := tt.Projector(s.fan, s.grid), A(s.x), filter="hann"),
    "fbp in space": lambda s: tt.fbp(s.C, s.c),
    "fbp on other orbits": lambda s: [
        tt.fbp(tt.Projector(dataclasses.replace(s.cone, **pose), s.C.grid), s.c)
        for pose in ({"rise": 4.0}, {"tilt": 0.5}, {"tilt": -1.1, "row_offset": 89.0, "height": -98.0})
    ],
    "tv with uneven sides": lambda s: (
        tt.tv(tt.Projector(s.beam, tt.Grid((8, 16), (2, 1), (1, 0))), s.b, iterations=2),
        tt.tv(tt.Projector(s.cone, tt.Grid((4, 10, 10), (2, 1, 1), (0, 0, 1))), s.c, iterations=2),
    ),
    "tv_weight": lambda s: tt.solvers.tv_weight(s.A, s.b),
    **{
        f"{method.__name__}{words}": lambda s, method=method, which=which: of_chains(
            method(*which(s), levels=LEVELS, evaluations=50, chains=2)
        )
        for method in (tt.part, tt.random_search, tt.anneal)
        for words, which in {"": lambda s: (s.A, s.b), " in space": lambda s: (s.C, s.c)}.items()
    },
    "anneal with images": lambda s: of_chains(
        tt.anneal(
            s.A, s.b, levels=s.x.unique(), prototype=s.x, x0=s.x, support=s.x > -1, evaluations=50, tempering=[1, 2]
        )
    ),
    "metropolis": lambda s: of_chains(tt.metropolis(s.A, s.b, evaluations=50, chains=2, ignore=s.mask, x0=s.x)),
    "gibbs": lambda s: (
        (
            chains := tt.gibbs(s.A, s.b, levels=LEVELS, iterations=6, burn_in=1, thin=1, ray_weights=s.b.abs())
        ).probabilities,
        chains.labels,
        chains.r_hat.nan_to_num().tolist(),
    ),
    "gibbs, backend numba": lambda s: of_chains(
        tt.gibbs(s.A, s.b, levels=LEVELS, iterations=2, switches=1, backend="numba")
    ),
    "hamiltonian": lambda s: of_chains(
        tt.hamiltonian(s.A, s.b, noise=0.1, energy=lambda x: x.diff().square().sum((1, 2)), leapfrog=2, iterations=3)
    ),
    "langevin in space": lambda s: of_chains(tt.langevin(s.C, s.c, noise=0.1, bounds=(0, 1), iterations=3, chains=2)),
    "gibbs with a function": lambda s: [
        tt.gibbs(s.A, s.b, levels=LEVELS, iterations=2, chains=64, **own).images
        for own in (
            {"energy": lambda x: x.diff().square().sum((1, 2))},
            {"label_energies": lambda x: torch.stack([x, -x], 1)},
        )
    ],
    "resume": resumed,
    "callbacks of a solver": lambda s: watched(s, tt.sirt, iterations=2),
    "callbacks of art": lambda s: watched(s, tt.art, iterations=2),
    "callbacks of a sampler": lambda s: watched(s, tt.gibbs, levels=LEVELS, iterations=2),
    "callbacks of segment": lambda s: watched(s, segment, levels=LEVELS, iterations=20, chains=2),
    **{
        metric.__name__: lambda s, metric=metric: metric(s.x + 0.01 * s.x.T, s.x)
        for metric in (metrics.rmse, metrics.psnr, metrics.ssim, metrics.relative_mean_error)
    },
    "mcc": lambda s: metrics.mcc(s.x > 0, s.x.T.cpu() > 0),
    "otsu": lambda s: metrics.otsu(s.b, 3),
    "projection_error": lambda s: metrics.projection_error(s.A, s.b, s.x, ignore=s.mask),
    "gap_mtf": lambda s: metrics.gap_mtf(s.x, s.grid, [0.4, 0.5], radius=4.0).tolist(),
    "blur_mtf": lambda s: metrics.resolution_limit(
        f := torch.arange(9.0, device=s.device) / 8, metrics.blur_mtf(f, aperture=1.0)
    ),
    "phantoms": lambda s: [
        getattr(simulation, name)(7.0).image(s.grid, device=s.device)
        for name in ("shepp_logan", "foam", "shells", "jaszczak")
    ],
    "parts": lambda s: [
        getattr(simulation, name)(4.0).project(s.cone, device=s.device) for name in ("bracket", "casting", "lattice")
    ],
    "blobs": lambda s: simulation.blobs((16, 16), s.x.unique(), device=s.device),
    "noise": lambda s: (
        simulation.add_gaussian_noise(simulation.harden(s.b, 0.1), relative=0.01),
        simulation.photon_counts(s.b, s.b[0] + 1e3),
        simulation.beer_lambert(s.b, s.b[0].cpu() + 1),
    ),
    "polychromatic": lambda s: simulation.polychromatic(s.b[None], [[1, 0.5]], [1, 1]),
    "flat_correct": lambda s: scans.minus_log(scans.flat_correct(s.b + 2, s.b[:2].cpu() + 4, np.zeros((1, 20), "f4"))),
    "repair": lambda s: scans.repair(s.b, s.mask),
    "find_axis": lambda s: scans.find_axis(s.dense.sinogram, s.dense.beam),
    "find_outliers": lambda s: scans.find_outliers(s.dense.sinogram),
    "remove_rings": lambda s: scans.remove_rings(s.dense.sinogram),
    "subtract_open_beam": lambda s: scans.subtract_open_beam(s.b, s.mask[0]),
    "merge_bins": lambda s: scans.merge_bins(s.b, 2),
    "pad_edges": lambda s: scans.pad_edges(s.b, 3, 2),
    "choose_views": lambda s: scans.choose_views(s.beam.angles.float().to(s.device), 3).tolist(),
    "preprocess": lambda s: tt.preprocess(s.dense, binning=2).sinogram,
    "preprocess on request": lambda s: (
        tt.preprocess(
            s.dense, views=50, crop="2:62", rings=True, pad=True, align_views=True, lost_views=[3], outliers=[20]
        ).sinogram
    ),
    "preprocess a cone": lambda s: tt.preprocess(tt.Scan(s.c, s.cone), pad=True).sinogram,
    "read_scan": from_a_file,
    "Calibration": lambda s: Calibration(s.x.unique(), [0, 1, 0.1], largest=1).linearise(s.b),
    "Spectrum": lambda s: Spectrum([0.5, 0.5], [[1.5, 0.5]]).readings(s.b[None]),
    "segment": lambda s: segment(s.A, s.b, materials=2, iterations=30, chains=2, ignore=s.mask).image,
    "segment a blend behind a blur": lambda s: (
        segment(s.A, s.b, calibration=Calibration(LEVELS, scatter=0.02), iterations=20, blur=1, discreteness=0.5).image
    ),
    "segment exact data": lambda s: segment(s.A, s.A(s.x), levels=LEVELS, iterations=60).labels,
    "segment from a start": lambda s: segment(s.A, s.b, levels=LEVELS, iterations=20, start=s.x).image,
    "segment under a spectrum": lambda s: (
        segment(
            s.A,
            s.b,
            calibration=Calibration([0, 0.125, 1], spectrum=Spectrum([1], [[0.125], [1]])),
            iterations=20,
            chains=2,
        ).labels
    ),
    "segment a coupled stack": lambda s: (
        segment(s.A, s.b.expand(3, -1, -1), levels=LEVELS, iterations=20, coupling=1).image
    ),
    "reconstruct": lambda s: s.reconstruct(),
    "reconstruct a full scan": lambda s: tt.reconstruct(s.dense).image,
    "reconstruct with materials": lambda s: s.reconstruct(
        materials=2, iterations=20, chains=2, output=s.folder / "out"
    ).to(s.device),
    "reconstruct with a prior": lambda s: s.reconstruct(levels=LEVELS, prior="learned", iterations=20, chains=2),
    "reconstruct with a reference": lambda s: s.reconstruct(reference=s.x, iterations=20, chains=2),
    "reconstruct on a device": lambda s: (
        tt.reconstruct(tt.Scan(s.b.cpu(), s.beam), method="sirt", materials=2, device=s.device).labels
    ),
    "reconstruct by dart": lambda s: s.reconstruct(method="dart", materials=2, iterations=1),
    "reconstruct by gibbs": lambda s: s.reconstruct(method="gibbs", levels=LEVELS, iterations=2, prior="learned"),
    "reconstruct a volume": lambda s: (
        tt.reconstruct(tt.Scan(s.c, s.cone), materials=2, iterations=20, chains=2, grid=s.C.grid).labels
    ),
    "reconstruct by FDK": lambda s: tt.reconstruct(tt.Scan(s.c, s.cone), method="fbp").image,
    "Reconstruction": saved,
    "pnp": lambda s: learned.pnp(s.A, s.b, iterations=2),
    "red": lambda s: learned.red(s.A, s.b, iterations=2, prior=s.network(learned.Denoiser, [2])),
    "label_energies": lambda s: learned.label_energies(s.A, s.b, levels=LEVELS, iterations=2),
    "label_energies in space": lambda s: learned.label_energies(s.C, s.c, levels=LEVELS, iterations=2),
    "FBPUNet": lambda s: s.network(learned.FBPUNet, [2])(s.A, s.b[None]),
    "PrimalDual": lambda s: s.network(learned.PrimalDual, iterations=1)(s.A, s.b[None]),
    "PrimalDual in space": lambda s: s.network(learned.PrimalDual, 1, 2, dims=3)(s.C, s.c[None]),
    "reconstruct by a network": lambda s: s.reconstruct(method=s.network(learned.FBPUNet, [2])),
    "ProjectorPhysics": lambda s: (physics := learned.ProjectorPhysics(s.A, normalise=True)).fbp(
        physics(s.x[None, None])
    ),
    "random_objects": lambda s: [
        learned.random_objects(4, 8, materials=materials, dims=dims, device=s.device)
        for materials, dims in ((3, 2), (None, 3))
    ],
    "random images": lambda s: [
        draw(16, seed=1).to(s.device) for draw in (learned.random_ellipses, learned.random_shapes, learned.random_part)
    ],
}
