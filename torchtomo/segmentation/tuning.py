"""Every constant of the automatic method that was chosen by trial, or fitted. Each comment gives its unit and reason.

A *contrast* is the mean distance between neighbouring levels. An *edge weight* is the weight of the total variation in
units where a gradient step on the misfit has length 1. A *visit* is one pixel of one image, crossed by one view.
"""

import math
from dataclasses import dataclass

Taps = tuple[int, ...]


@dataclass(frozen=True)
class ReadingsTuning:
    """What is read off the sinogram before any image exists."""

    # Of the largest reading: a ray above this clearly passes through the object.
    shadow: float = 0.1
    # Of all rays: so many of the highest readings may be outliers.
    outliers: float = 0.002
    # Of the highest reading: the largest is never less, since a wire's shadow may be all the outliers that there are.
    least_largest: float = 0.25
    # The order of the differences that measure noise: the fourth takes no notice of a smooth profile.
    order: int = 4
    # Bins between the terms of a difference: a scintillator's blur makes direct neighbours agree too well.
    lag: int = 2
    # Readings: the median of fewer differences is too unsteady to measure noise by.
    least_differences: int = 50
    # Bands of attenuation, each with its own noise: enough for a slope, after the one at the object's edge is dropped.
    bands: int = 6
    # Per unit of the reading: the log of counting noise grows by 0.5, and a faster growth is structure.
    most_noise_growth: float = 0.6
    # Slices of a stack that its shared values are estimated on: three see its bottom, middle and top.
    sample: int = 3


@dataclass(frozen=True)
class NoiseTuning:
    """The estimate of the noise."""

    # Times what the air's noise implies for the shadow: more than this is fine structure, which looks like noise.
    most_over_air: float = 1.2
    # Of the shadow's noise: air that is quieter than this says nothing, if it is clipped and if it is not.
    quiet_air: tuple[float, float] = (0.1, 0.005)
    # Of the air's readings: if more are exactly alike, it has been clipped or simulated.
    most_alike: float = 0.2
    # Of the shadow's rays: if fewer have all their neighbours in the shadow, its differences measure edges.
    least_interior: float = 0.75
    # Of a typical reading: the noise assumed where neither the air nor the shadow shows it.
    assumed: float = 0.02
    # Pixels of path: square pixels make any image's projections err by about this.
    pixel_error: float = 0.5


@dataclass(frozen=True)
class OutlineTuning:
    """The recognition of a round object, and its prior."""

    # Views: three tangents fix a circle, so a test needs several more.
    least_views: int = 4
    # Bins: a narrower detector has no room for air on both sides of a shadow.
    least_bins: int = 8
    # Of the largest reading: a shadow begins here, unless the air is noisy.
    threshold: float = 0.05
    # Median deviations of the air: a shadow begins above its noise.
    clear_of_noise: float = 5.0
    # Of the largest reading: a higher threshold lies well inside the shadow, and gives too small a circle.
    highest_threshold: float = 0.12
    # Of the radius: a turned part is rounder than this.
    tolerance: float = 0.002
    # Bins: the edge of a shadow cannot be placed better than this.
    least_tolerance: float = 0.3
    # Of what a needle's shadows would stray: over a short arc every outline looks round, so the fit must beat that.
    decisive: float = 0.25
    # Pixels of the finest grid that are left free beyond the circle, for its error.
    margin: float = 1.0
    # Pixels inside the circle: the middle of a rim two pixels wide, which is clear of the partly filled ones.
    rim_depth: float = 1.5
    # Edge weights: a dent in the rim then costs more than it saves, but the data can still win.
    rim_force: float = 5.0


@dataclass(frozen=True)
class CalibrationTuning:
    """The blind fit of the levels, the beam-hardening curve and the axis."""

    # The growth of the curve's slope in each trial: an image can hide a wrong curve, and the fit then stays near it.
    hardenings: tuple[float, ...] = (0.1, 0.35, 0.7)
    # Factor on the first level of each of those trials: a thin object's grey image is faint, and it would stay.
    boosts: tuple[float, ...] = (1.0, 1.25, 1.5)
    # Of the straight line's energy: a curve explains a little of any misfit, so it has to do better than this.
    clearly_better: float = 0.96
    # Pixels of the object's width that a curve can trade for density, which gains it more the smaller the object is.
    traded_width: float = 3.0
    # Of the straight line's energy: a curve that gets below this wins, however small the object.
    surely_better: float = 0.5
    # Of the schedule's steps on the coarsest grid: the levels settle long before the last shapes do.
    trial_share: float = 1 / 3
    # Steps: a trial needs ten fits to settle.
    least_trial_steps: int = 100
    # Edge weight: beyond it, spreading a small object thinly saves more in edges than it costs in misfit.
    most_edge_weight: float = 0.08
    # Of a refining leg: the curve is held until the image has adapted to the finer grid.
    curve_delay: float = 0.2
    # Bins, in an image and in a volume: few views of a volume mistake a holder or a slight wobble for a smaller shift.
    least_shift: tuple[float, float] = (0.0, 0.5)
    # Voxels of the finest grid that a volume is calibrated on: a handful of numbers needs no more.
    most_voxels: int = 2**22
    # Of a volume's energy: a level beyond those asked for must lower it to this to be kept as a spare.
    spare_better: float = 0.9
    # Of the object: so much must lie deep in regions of that level, where a skin on the others has nothing.
    least_spare_interior: float = 0.01
    # Of the most rays that cross any voxel: a grey image's levels are read where there are so many.
    well_seen: float = 0.4
    # Of the lightest material: a spare level in this range is an infill. Below it is a holder, and above it a solid.
    porous: tuple[float, float] = (0.1, 0.45)
    # Of the largest reading: a ray above this passes through the object, even if metal in it sets that reading.
    faint_shadow: float = 0.02
    # Rounds of the first grey image: each gives the next a better contrast, which sets the prior's strength.
    grey_rounds: int = 4
    # Steps in each of those rounds: enough for flat regions to form.
    grey_steps: int = 30
    # Of the grey image's highest value: fainter pixels are not counted as the object.
    faint: float = 0.05
    # Of that value, per pixel: gentler slopes are flat, even where most of the object is flatter still.
    flat_slope: float = 0.04
    # Bins of the histogram of flat values: fine enough for 16 materials.
    histogram_bins: int = 128
    # Of the grey image's mean, weighted by mass: a highest level below this has missed a thin material.
    least_top: float = 0.7
    # Factor: the most that one fit changes a distance between levels, since the shapes have to follow.
    most_level_change: float = 1.25
    # Of the highest level: two levels stay at least this far apart, so that each keeps a layer.
    least_contrast: float = 0.02
    # Of the densest material's pixels: so many are taken to be full, as they are in a wall two pixels thick.
    full_share: float = 1 / 3
    # Of a pixel: one that holds less of the densest material is a speck or a halo, and not counted as its pixel.
    least_filling: float = 0.25
    # Of the largest reading: how far the curve may lift the air above zero. More would pass for a faint material.
    most_lift: float = 0.005
    # The curve's least slope: a flatter one would hide the readings' noise and not their hardening.
    least_slope: float = 0.2
    # Of a term's own size: the ridge that keeps terms which the data cannot tell apart from cancelling each other.
    ridge: float = 1e-5
    # Of a shift's squared size: if a move of the object mimics all but this, as on a short arc, it is not fitted.
    least_axis_evidence: float = 0.1


@dataclass(frozen=True)
class ContestTuning:
    """The choice between models. A *score* is the logarithm of the edges' length plus half that of the misfit."""

    # Mean square of a residual over the noise, added to the misfit: far below it a model only fits the noise.
    least_misfit: float = 2.0
    # Score that a further material has to gain, and that one which was asked for has to lose to be left empty.
    by_a_material: float = 0.1
    # Score that a material which was asked for has to gain if it does not look like one.
    by_an_unlikely_material: float = 0.25
    # Score that a spectrum has to gain over a curve, for a search that takes twice as long.
    by_a_spectrum: float = 0.08
    # Mean square of a residual over the noise: above it a spectrum is tried, and above 4 times it two more materials.
    # The second is for a volume, whose coarse grid leaves more, and whose trials cost most of its time.
    poor_fit: tuple[float, float] = (1.5, 5.0)
    # Times the misfit, unless that is below 1: a richer model that fits worse has only bought short edges with it.
    most_worse: float = 1.3
    # Times the misfit, or 1 if that is more: a poorer model that fits so much worse lacks a material.
    far_worse: float = 5.0
    # Densest level over lightest, from which a spectrum is tried.
    wide_contrast: float = 5.0
    # Of the densest level: a grey image that rises above it holds something rare that the levels have missed.
    missed_peak: float = 1.5
    # A reading: a larger one would leave no photons, so it is in another unit and no spectrum applies.
    darkest: float = 15.0
    # Of its pixels: a material that is not the densest has so many off its edges, where a skin on the others has none.
    least_interior: float = 0.2
    # Of the higher of two levels: the lower is less, or they are one material that hardening makes vary.
    most_alike: float = 0.88
    # Of the object's attenuation: the lightest materials, if they have less, are a haze of scatter,
    least_mass: float = 0.03
    # unless they reach this share of the next level.
    most_hazy: float = 0.3
    # Of the object's attenuation: with less, that haze is as good as absent.
    least_trace: float = 0.002
    # On a short arc the levels are raised by this factor, up to so many times, while the misfit falls to this share.
    raise_by: float = 1.15
    most_raises: int = 7
    worth_raising: float = 0.9
    # Materials, air included, at which "auto" stops.
    most_materials: int = 8


@dataclass(frozen=True)
class ViewTuning:
    """The fit of each view's own shift and angle to the shapes."""

    # Views: with fewer, moving a view explains any wrong shape.
    least_views: int = 5
    # Of the misfit: what the errors have to explain with the shapes held, for a fit to be tried.
    least_explained: float = 0.08
    # Steps of that fit.
    steps: int = 200
    # Factor on each correction, since the shapes have taken up a part of the errors.
    boldness: float = 1.5
    # Bins and radians: the usual size of an error, which holds those that the shapes do not show.
    usual: tuple[float, float] = (1.0, math.radians(1))
    # Of the misfit without them, which the errors have to get below.
    clearly_better: float = 0.8


@dataclass(frozen=True)
class SpectrumTuning:
    """The model of several materials under a spectrum, and the search for their coats."""

    # Of the mean energy, and of the open beam: the three energies that a fit starts from, about those of a tube.
    energies: tuple[float, ...] = (0.6, 1.0, 1.6)
    weights: tuple[float, ...] = (0.25, 0.45, 0.3)
    # The power of the energy with which attenuation usually falls, in the lightest material and in a metal.
    powers: tuple[float, float] = (0.5, 2.0)
    # Times the lightest level: a material so dense is a metal.
    metal: float = 10.0
    # Of the open beam: the scatter that a fit starts from.
    scatter: float = 0.003
    # Gauss-Newton steps of one fit: the shapes change too much for more to pay.
    fit_steps: int = 2
    # Natural logarithms: how far a part of the spectrum usually strays, at most strays, and moves in one step.
    spread: float = 1.0
    furthest: float = 1.2
    most_change: float = 0.2
    # Readings whose errors are independent, at most: those of a model are shared by many rays.
    independent: float = 100.0
    # Of each unknown's curvature, added to it, since several energies can stand in for each other.
    damping: float = 1e-4
    # Factor on the coats' contrast for a fit: more would tie the edges to the pixels.
    sharpening: float = 1.3
    # Of the step in the readings over three bins: the error that square pixels and a bin's mean make there.
    edge_error: float = 0.08
    # Times the mean square residual of the rays through the densest material, added to their variance.
    distrust: float = 3.0
    # Power iterations for the coats' curvatures, at first and at each renewal, and the factor on their result.
    power_iterations: tuple[int, int] = (8, 2)
    margin: float = 1.5
    # Of the last eigenvector: the noise that is added to it, since a coat may have grown.
    fresh: float = 0.1
    # Momentum at most: with more, a pin overshoots until it is gone.
    most_momentum: float = 0.95
    # Of the finding steps, which coats need since the first ones are nearly right.
    step_share: float = 0.4
    # Of a pixel: a coat grows from where it fills so much, and begins anew where the one below fills so much.
    seed: float = 0.4
    full: float = 0.9
    # Pixels whose mean is a grey image's peak: those of one thin pin.
    peak_pixels: int = 8
    # Of the densest material's contrast: what a grey image shows of it at least, where it is rare.
    faded: float = 0.3
    # Of the rays through the object: if fewer miss the densest material, they do not show the others.
    least_missing: float = 0.25
    # Times the level below it, which the first guess at the densest is at least.
    least_ratio: float = 1.3


@dataclass(frozen=True)
class SmoothnessTuning:
    """The choice of the prior's strength, by views that are held out. A strength is the energy of a pixel's edge."""

    # Strength: the best for most objects, and used until one is chosen.
    usual: float = 3.0
    # Factor: the usual strength is tried beside one so much weaker and one so much stronger.
    spacing: float = 4.0
    # Views: with fewer, none can be spared.
    least_views: int = 8
    # Strength for so few views, which can find only smooth shapes anyway.
    for_few_views: float = 7.0
    # Strength for a volume, whose surfaces gather evidence from many rows. Trying others would triple its time.
    for_volumes: float = 1.0
    # Views, of which one is held out: the rest then still tell nearly all that the scan does.
    one_in: int = 10
    # Views that are tested on at least, since each has errors of its own.
    least_tests: int = 3
    # Of the schedule's steps: three strengths can be ranked on an image that is not final.
    step_share: float = 1 / 3


@dataclass(frozen=True)
class ModelTuning:
    """The misfit, and its coarser copies."""

    # Cycles per detector: slower variations count for less, since scatter and drift live there.
    widest_dip: float = 30.0
    # Pixels: views are averaged while their rays stay this close, which blurs less than a pixel does.
    view_span: float = 2.0
    # Bins: a pixel that falls short of a whole number of bins by no more than this still averages so many.
    bin_slack: float = 0.25
    # Power iterations for the misfit's largest curvature: twelve come within a tenth of it.
    power_iterations: int = 12
    # Relative gain at which they stop early: a step with momentum stays stable if it is a third too long.
    power_tolerance: float = 0.01
    # Factor on their result, which approaches from below.
    lipschitz_margin: float = 1.1
    # Views that the calibration and the smoothness are estimated on: a handful of numbers needs no more.
    estimation_views: int = 24
    # Views that hold each chain near the chains' mean, where only that mean is fitted to all views.
    deviation_views: int = 12
    # Views from which that pays: with fewer it saves too little to give up the chains' own fit.
    least_pooled_views: int = 40


@dataclass(frozen=True)
class ScheduleTuning:
    """The grids, and the steps on each."""

    # Pixels across the coarsest grid at least, for an image and for a volume: it has to resolve the main shapes.
    coarsest: tuple[int, int] = (96, 48)
    # Pixels across it for each direction of view: many views resolve what a coarse grid would mistake for grey.
    pixels_per_view: int = 5
    # Pixels across it at least, however many the views, beyond which finding the shapes would cost too much.
    finest_start: tuple[int, int] = (256, 64)
    # Radians between two directions of view: a wider gap is a missing wedge, in which no detail is resolved.
    wedge: float = math.radians(30)
    # Directions of view per pixel of width, from which the data alone fix the image and FBP's streaks are faint.
    dense_views: float = 0.25
    # Radians: such a scan has no wider gap.
    dense_gap: float = math.radians(10)
    # Steps that find the shapes, per pixel of the coarsest grid's width: an edge has to be able to cross it.
    steps_per_pixel: float = 12.0
    # Visits of one chain in those steps: where a step is costly, there are views enough to need few.
    most_finding_visits: float = 5e8
    # Views that cost as much as a step's work on the image itself.
    image_cost: int = 5
    # Steps: fewer cannot separate the levels.
    least_finding_steps: int = 150
    # Of the finding steps, for the first refining leg: each later one has less to do, and gets half as many.
    refining_share: float = 1 / 12
    # Steps of a refining leg: an edge needs about so many to move a pixel.
    least_refining_steps: int = 50
    # Steps of one on a dense scan, where the data place the edges at once.
    dense_refining_steps: int = 20
    # Steps of one in a volume, if that is small: its levels and its flat faces settle far more slowly than edges do.
    volume_refining_steps: int = 150
    # Voxels times steps, beyond which such a leg falls back towards the usual steps.
    most_refining_voxels: float = 3.5e8
    # Voxels of all chains on a leg of a volume: beyond it only the best two go on, whose spread many voxels average.
    most_chain_voxels: int = 2**21
    # Steps on a grid, and on the last of several, for what is not discrete: there they only smooth the interpolation.
    grey_steps: tuple[int, int] = (100, 10)
    # Of the prior's strength, for such an object: with no levels to hold them, thin walls would fade.
    grey_prior_share: float = 0.4
    # Of the prior's strength, while finding: a strong prior settles on simple shapes before the data have had a say.
    finding_prior_share: float = 0.2
    # Edge weights at least, finding and refining: noise-free data would otherwise leave the prior no time to act.
    least_edge_weight: tuple[float, float] = (2e-4, 1.5e-3)
    # The final weight of the mixing energy, finding and refining: a strong one ties edges to the pixels.
    separation: tuple[float, float] = (4.0, 1.0)
    # That weight while a volume is refined: its surfaces are seen edge-on by few rays, and stay blurred with less.
    volume_separation: float = 3.0
    # Of the finding steps, taken with the total variation alone, which is convex and so needs no good start.
    separation_delay: float = 0.25
    # Times that friction stops the image in the finding steps: so little lets it roll out of shallow minima.
    friction: float = 8.0
    # Momentum at least while finding, for a short schedule.
    least_momentum: float = 0.9
    # Momentum while refining: the edges settle within a leg.
    refining_momentum: float = 0.92
    # Edge weights: the random force at the start, a little more than holds a flat region together.
    temperature: float = 1.3
    # Radians: a gap between directions of view from which thin walls are lost to the prior, and not to the data.
    missing_wedge: float = math.radians(100)
    # Of the coarse edges' length, given back while finding over such a gap: more lets shapes grow along the rays.
    wedge_refund: float = 0.7
    # Of the finding steps, and the momentum, with which proposed shapes settle: enough to fit, too little to melt.
    settling_share: float = 0.25
    settling_momentum: float = 0.97
    # Of the finding steps, for the probes: they only have to show where shapes are open.
    probe_share: float = 0.4
    # Edge weights: the probes' random force, with which they differ about as much as a result does from the truth.
    probe_bias: float = 0.3


@dataclass(frozen=True)
class PriorTuning:
    """The prior on edges."""

    # Edge weights: below this slope, in contrasts per pixel, the total variation is quadratic, so steps stay long.
    softness: float = 50.0
    # Contrasts per pixel: the range of that slope, from as sharp as matters to as blurred as is bearable.
    softness_range: tuple[float, float] = (0.01, 0.1)
    # Per axis: the total variation's curvature times its softness. The bound is 4, which no image reaches.
    variation_curvature: float = 3.0
    # A Gaussian of about √2 pixels: what it removes from an edge are wiggles and specks.
    wiggle_blur: Taps = (4, 13, 25, 31, 25, 13, 4)
    # Contrasts per pixel: gentler slopes of that blurred image are no edges.
    faint_slope: float = 0.05
    # Of the blurred image's edge length, which is given back: all of it would leave straight edges free to drift.
    refund: float = 0.95
    # Contrasts per pixel: a typical edge's slope, which says how far a random flux bends it.
    edge_slope: float = 0.4
    # Edge weights: the total variation holds a flat region together against a flux of up to 1.
    most_random_flux: float = 0.8
    # Of the flux that would make the chains samples of the prior: all of it would leave specks that do not cancel.
    perturbation: float = 0.3
    # Of a probe's steps, after which its random force is gone.
    bias_end: float = 0.9


@dataclass(frozen=True)
class LearnedTuning:
    """The learned shape prior. All were chosen on simulated scans."""

    # Rounds of the network, for a slice and for a volume: its answers have settled by then.
    rounds: tuple[int, int] = (24, 16)
    # Chains of a volume that it proposes for, each at about the cost of a whole search. The others copy them.
    volume_chains: int = 2
    # Edge weights for each contrast by which a voxel differs from the network's answer. On its own grid, 1 lets
    # struts melt. On finer ones, 1 keeps the readings from placing the edges better than it could.
    pull: tuple[float, float] = (8.0, 0.25)
    # Steps in which a volume's proposed shapes are fitted to the readings, before they are judged.
    volume_settling: int = 30
    # Of the energy of the shapes found without it, above which a volume's are dropped. Better ones had up to 1.35.
    volume_believed: float = 1.6
    # Of the object's voxels: if the readings change more of them in those steps, the shapes are dropped as well.
    most_overruled: float = 0.25
    # Views: with no more, the network alone stays undecided, where a descent settles on shapes that fit.
    few_views: int = 7
    # Of the chains' mean, in each chain's start after a descent: where chains disagree, the network decides anew.
    pooled: float = 0.5
    # Log-odds: the random bias that makes chains differ, from a blank start and after a descent.
    temperature: tuple[float, float] = (4.0, 2.0)
    # Of the rounds, after which that bias is gone, so that the last rounds clean up.
    cooling: float = 0.8
    # Pixels across the coarsest grid, from which the shipped network is used unasked: it was trained on 128.
    least_width: int = 96


@dataclass(frozen=True)
class ReferenceTuning:
    """A reference part: the fit of where it lies, and its prior. All were chosen on simulated parts."""

    # Pixels across the first grid of the fit: its blur is as wide as the moves that are found.
    coarsest: int = 16
    # Pixels of its last grid at most: six numbers need no more.
    most_pixels: int = 2**20
    # Rounds on each grid at most, and of the calibration.
    rounds: int = 12
    # Radians, and half widths of the grid: a usual move.
    usual_move: float = 0.1
    # Readings whose errors count as independent against that, on the first grids and on the last.
    independent: tuple[float, float] = (30.0, 1000.0)
    # Half pixels: the longest step of a round, and one that ends the fit.
    longest_step: float = 3.0
    settled: float = 0.02
    # Edge weights: the force towards the reference while finding, and while refining under a prior five times as
    # strong. More shrinks small pores, and less lets the few views blur the rest.
    pull: tuple[float, float] = (2.0, 0.6)
    # Contrasts: so near to the reference it falls to zero. And the share of it that is gone a whole contrast away.
    softness: float = 0.2
    fading: float = 0.8
    # Strength: pores are a few pixels wide, and the reference holds the other edges.
    smoothness: float = 0.5
    # Steps that find the differences, which need not travel.
    steps: int = 200
    # The scale of the uncertainty's logistic where all chains agree: they share the reference's stepped edges.
    least_spread: float = 0.15
    # Uncertainty: a difference has a pixel that is surer than this.
    most_doubt: float = 0.3
    # Of the readings: a reference that leaves more unexplained, beyond the noise, would mislead the calibration.
    most_unexplained: float = 0.08
    # Of the object: if more differs, the reference is no guide to the rest.
    most_different: float = 0.1


@dataclass(frozen=True)
class SearchTuning:
    """The descent, and how the chains share the machine."""

    # Steps between two renewals of the slow forces or of the calibration: they cost several steps, and change little.
    renewal: int = 10
    # Of the lowest energy: a chain that ends above this has wrong shapes, and is replaced.
    nearly_as_low: float = 1.025
    # Of that energy: proposed shapes above it are dropped. Right ones were up to 4% above wrong ones on short arcs.
    believed: float = 1.05
    # Factor on the levels of half the probes: on a short arc, estimated levels may be so much too low.
    probed_level: float = 1.15
    # Radians, 29°: on a shorter arc, a probe's higher energy says ever less against it.
    ranking_arc: float = 0.5
    # Edge weights: the probes' random force on such an arc, where a result lies further from the truth.
    wide_bias: float = 0.8
    # Of the noise, added to each refining chain's readings: all of it would leave specks that do not cancel.
    perturbation: float = 0.5
    # Chains that share one pass over the projector's weights, as its kernels allow.
    batch_chains: int = 4
    # Pixels in such a batch: more would not stay in the cache.
    batch_pixels: int = 2**19
    # Pixels of an image that keeps all threads busy, so that its chains run in turn and need less memory.
    large_image: int = 2**22
    # Visits in a step of a lone descent: with fewer, its threads would gain little and wait long for a busy core.
    least_shared_visits: float = 1e7
    # Visits between two reports, about 50 ms: threads seldom wait for each other, and Ctrl-C is still quick.
    report_visits: float = 1e8


@dataclass(frozen=True)
class ExactTuning:
    """The search for an image that fits noise-free data exactly. A *quantum* is what one pixel adds to a ray."""

    # Quanta: a smaller residual is rounding.
    tolerance: float = 0.02
    # Quanta: air that is smoother than this has no noise.
    quiet: float = 0.002
    # Of the rays beside the object, which have to be so quiet: thin parts of the object darken others.
    quiet_share: float = 0.15
    # Views: two fit many images exactly.
    least_views: int = 3
    # Pixels: single-pixel moves cannot sweep a larger image often enough.
    most_pixels: int = 2**20
    # Chains: two show whether the data decide.
    chains: int = 2
    # The sweeps of each round, in units of the finding steps: most images need only the first.
    rounds: tuple[int, ...] = (1, 2, 4)
    # Pixels times sweeps in one such unit, which keeps a failure to seconds.
    most_updates: int = 4 * 10**7
    # Quanta of residual that no further round mends.
    hopeless: float = 0.45
    # Quanta: the noise that a round assumes at its start and end, from loose enough to move an edge to frozen.
    cooling: tuple[float, float] = (0.9, 0.25)
    # Of the visits to pixels far from an edge, which seldom change.
    interior: float = 0.05


@dataclass(frozen=True)
class PropagationTuning:
    """Expectation propagation, in quanta. The couplings and variances were chosen on the 11 binary phantoms."""

    # Log-odds against two neighbours being unlike, and the size of a random bias on each pixel, in each attempt.
    attempts: tuple[tuple[float, float], ...] = ((1.6, 0.0), (1.3, 0.5))
    # Pairs of unlike neighbours for each ray, under which it is not tried: at all, and from the network's guess.
    least_edges: tuple[float, float] = (1.4, 1.9)
    # Rounds of the network that guesses where those fail: thin parts appear late. And the coupling after it.
    network_rounds: int = 80
    guided_coupling: float = 1.3
    # Of the guess's log-odds, added to a pixel's at first. And the least variance that a guess may leave it.
    trust: float = 0.15
    least_first_variance: float = 0.02
    # A reading under the first clears the pixels in which its ray weighs more than the second.
    empty: float = 1e-4
    grazing: float = 1e-3
    # Of a reading: enough to keep the covariance of dependent rays invertible.
    noise: float = 0.01
    # The range of a pixel's Gaussian: wider ones make the rounds swing.
    variances: tuple[float, float] = (1e-3, 0.5)
    # Of the way to its new value that a Gaussian goes in a round, and that a message is held back.
    step: float = 0.3
    # Of the neighbours' messages in a round.
    sweeps: int = 2
    # At most, and without a change: images that were found took up to 90.
    rounds: int = 120
    calm_rounds: int = 10
    # Rays through the object, whose cube is a round's cost, and pairs of rays in all pixels, which take memory.
    most_rays: int = 1200
    most_pairs: int = 5 * 10**6


@dataclass(frozen=True)
class UncertaintyTuning:
    """The probability of a wrong label. experiments/fit_uncertainty.py fits those of slices and probes."""

    # Of a label's lead, taken from its blurred copy: an edge that is out of place takes whole pixels with it.
    blurred: float = 0.75
    # That share in a slice, whose edges are placed a little better.
    slice_blurred: float = 0.65
    # Of the chains' spread, as the scale of the logistic.
    spread: float = 0.5
    # The scale of the logistic where all chains agree, in shares of a pixel.
    least_spread: float = 0.1
    # That scale in a slice has two parts: a constant, and one per pixel of its width, for what the geometry is off.
    slice_spread: tuple[float, float] = (0.062, 2.4e-4)
    # That scale where the labels are cut from a grey image, whose edges are blurred.
    grey_spread: float = 0.17
    # A Gaussian of about 2 pixels: eight chains give a steady variance only over such an area.
    spread_blur: Taps = (1, 4, 8, 13, 15, 13, 8, 4, 1)
    # Of a pixel: a probe that moves less of it to other materials only places an edge a little differently.
    least_change: float = 0.6
    # Of the share of probes that give a pixel to another material: the chance that it is wrong. The fit gives 0.33
    # at nearly the same loss, but too little doubt is the worse fault.
    probed: float = 0.45
    # Of the energy of the shapes that were found: a probe with so much more counts for 1/e.
    probe_tolerance: float = 0.03
    # Probes that the shapes which were found count for, beside those that are as good as they.
    own_weight: float = 0.14
    # Pixels: a value this near to a lighter and to a denser material may be a mixture of the two.
    mixture_reach: int = 2


@dataclass(frozen=True)
class IntervalTuning:
    """The intervals of measurements, each in an image and in a volume. experiments/fit_intervals.py fits them all."""

    # Of the expected wrong pixels at a material's edges: the standard deviation of those that err the same way.
    material: tuple[float, float] = (0.15, 0.46)
    # The same for one pore or inclusion, whose edge may be too far in or out all round.
    region: tuple[float, float] = (0.26, 0.97)
    # The same for all pores together.
    porosity: tuple[float, float] = (0.16, 0.85)
    # Of the object: what pores too small to be found may add.
    missed_porosity: tuple[float, float] = (0.0, 4.4e-5)
    # Of a region's expected wrong pixels over its surface: the standard deviation of its centre along an axis.
    centre: tuple[float, float] = (0.74, 0.61)


@dataclass(frozen=True)
class AdviceTuning:
    """When a result warns."""

    # Times what noise and square pixels explain: good fits of measured scans stay below the first. The second is none.
    most_misfit: tuple[float, float] = (2.5, 6.0)
    # Times the measured noise: a good fit may exceed SIRT's residual by this, since SIRT also fits the noise.
    noise_over_sirt: float = 1.5
    # Of the readings: and by this, which square pixels cost an object only a few of them wide.
    pixels_over_sirt: float = 0.08
    # Iterations of that SIRT: its residual falls little after them.
    sirt_iterations: int = 50
    # Of the object: expected wrong pixels beyond these are doubtful and failed, if they mean wrong shapes.
    most_doubt: tuple[float, float] = (0.05, 0.25)
    # Expected wrong pixels per pixel of edge: fewer are only the pixels that an edge cuts, and no wrong shapes.
    most_doubt_on_edges: float = 0.5
    # Of the object: if the pixels that edges cut are more, it is too thin or intricate for the scan.
    most_on_edges: float = 0.08
    # Radians: over a shorter arc, simulated objects that are not round came out up to a quarter too long or short.
    least_arc: float = math.radians(48)
    # Expected wrong pixels that are never worth a warning, as in a slice that only grazes an object.
    few_wrong: float = 25.0
    # Contrasts: a pixel further than this from its level is grey.
    grey: float = 0.15
    # Of the object: more grey than this, away from edges, is another material or none.
    most_grey: float = 0.1
    # Of the object's attenuation: if more lies in the air, away from edges, a light material has been missed.
    most_in_air: float = 0.2
    # Of the span of the levels: two that are closer differ by no more than hardening makes one vary.
    least_contrast: float = 0.05
    # Of the readings: a larger gain is no hardening, but another unit.
    most_gain: float = 0.15
    # Bins: preprocessing finds the axis better than this.
    most_shift: float = 1.0


@dataclass(frozen=True)
class Tuning:
    """All constants, by the part of the method that uses them."""

    readings: ReadingsTuning = ReadingsTuning()
    noise: NoiseTuning = NoiseTuning()
    outline: OutlineTuning = OutlineTuning()
    calibration: CalibrationTuning = CalibrationTuning()
    contest: ContestTuning = ContestTuning()
    views: ViewTuning = ViewTuning()
    spectrum: SpectrumTuning = SpectrumTuning()
    smoothness: SmoothnessTuning = SmoothnessTuning()
    model: ModelTuning = ModelTuning()
    schedule: ScheduleTuning = ScheduleTuning()
    prior: PriorTuning = PriorTuning()
    propagation: PropagationTuning = PropagationTuning()
    learned: LearnedTuning = LearnedTuning()
    reference: ReferenceTuning = ReferenceTuning()
    search: SearchTuning = SearchTuning()
    exact: ExactTuning = ExactTuning()
    uncertainty: UncertaintyTuning = UncertaintyTuning()
    intervals: IntervalTuning = IntervalTuning()
    advice: AdviceTuning = AdviceTuning()


TUNING = Tuning()
