"""Whether the radiographs show the model's part: in which unit, by which of its like poses, and of which hand."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..geometry import Mesh
from ..verdict import Finding
from .fit import Fit
from .noise import smoothed
from .physics import Physics
from .pose import Placement, ties
from .shape import RIGID
from .views import Shadow, gaussian_taps

# What a model's lengths are multiplied by, and the unit that it was drawn in if the scan's is the millimetre.
_UNITS = {10.0: "centimetres", 25.4: "inches", 1000.0: "metres", 0.001: "micrometres"}
_UNITS |= dict.fromkeys([1.0, 0.1, 1 / 25.4, 1e6, 25400.0], "")
_LIKE_SIZE = 2.2  # the most by which a pose or a spectrum changes the spread of a part's shadows
_UNLIKE = 0.5  # the share of the edges in the views from which they are of another part
_FEATURE_COST = 30.0  # in the sum of squares, for each feature that a pose needs
_DOUBTFUL = 0.04  # the RMS of what is unexplained, beyond noise, over that of the readings
_LEAST_GROWTH, _MOST_STRAIN = 0.005, 0.08  # the first is worth a word; beyond the second it is another part
_OTHER_MATERIAL = 1.25  # times the calibration's attenuation, or over it
REVERSED = (
    "The part fits its model only if the scan turned the other way than its angles say, so it was read that way. Give "
    'rotation="reversed" (--rotation reversed).'
)


def find_scale(meshes: Sequence[Mesh], shadow: Shadow) -> float:
    """Return the factor that brings a model to the size of its shadows: 1, or that of two units."""
    triangles = np.concatenate([mesh.triangles for mesh in meshes]) - meshes[0].vertices.mean(0)
    volumes, sums = np.linalg.det(triangles) / 6, triangles.sum(1)
    middle = volumes @ sums / 4 / volumes.sum()
    squares = volumes @ (np.square(triangles).sum((1, 2)) + np.square(sums).sum(1)) / 20 / volumes.sum()
    ratio = shadow.spread / math.sqrt(2 / 3 * (squares - middle @ middle))  # a view sees two axes of the three
    if shadow.is_cut and 0.2 < ratio < 1:
        return 1.0
    scale = min(_UNITS, key=lambda factor: abs(math.log(ratio / factor)))
    if not 1 / _LIKE_SIZE < ratio / scale < _LIKE_SIZE and not 0.25 < ratio < 4:
        raise ValueError(
            f"the part in the radiographs is about {ratio:.3g} times as large as its model, which no usual pair of "
            "units explains. Check the scan's pixel size and distances, and model_unit= (--model-unit)."
        )
    return scale if 1 / _LIKE_SIZE < ratio / scale < _LIKE_SIZE else 1.0


def size_warnings(fit: Fit, scale: float, unit: str | None) -> list[str]:
    """Tell of a model that was scaled, and of a part that is evenly too large or too small."""
    warnings, growth = [], fit.modes[RIGID] / fit.shape.radius
    if scale != 1:
        name = (unit == "mm" and _UNITS[scale]) or "another unit"
        warnings.append(
            f"The part is {scale:g} times as large as its model, which was taken to be in {name}. Coordinates are the "
            "model's own. Give model_unit= (--model-unit) to have them in the scan's unit."
        )
    if _LEAST_GROWTH < abs(growth) < _MOST_STRAIN:
        warnings.append(
            f"The part is evenly {abs(growth):.1%} {'larger' if growth > 0 else 'smaller'} than its model, which "
            "counts as deviation. If it did not shrink or swell, check the scan's distances and its pixel size."
        )
    return warnings


def best_fit(placements: Sequence[Placement], start: Callable[[Placement], Fit]) -> Fit:
    """Fit the best pose, and any rival that would need no feature where this one does. A tie goes to no mirror."""
    close = [one for one in placements if ties(one.misfit, placements[0].misfit)]
    first, *rivals = sorted(close, key=lambda one: one.is_mirrored)
    best = start(first)
    best.run(with_features=False)
    if unlikeness(best) > _UNLIKE:
        return best
    best.run()
    for rival in rivals:
        if _might_do_better(best, first, rival):
            other = start(rival)
            other.run()
            if _cost(other, best) + _FEATURE_COST * (1 + 2 * rival.is_mirrored) < _cost(best, best):
                best, first = other, rival
    return best


def _might_do_better(fit: Fit, own: Placement, rival: Placement) -> bool:
    """Say whether there is a feature at a place where the model differs from itself in the rival's pose."""
    if not fit.features:
        return False
    relative, shape = np.linalg.solve(own.pose, rival.pose), fit.shape
    for feature in fit.features:
        near = shape.patches.points[shape.tree.query_ball_point(feature.centre, 8.0)]
        for matrix in relative, np.linalg.inv(relative):
            if (shape.tree.query(near @ matrix[:3, :3].T + matrix[:3, 3], distance_upper_bound=1.7)[0] > 1.7).any():
                return True
    turned = shape.patches.points @ relative[:3, :3].T + relative[:3, 3]
    new = turned[shape.tree.query(turned, distance_upper_bound=1.7)[0] > 1.7]
    return any((np.linalg.norm(new - feature.centre, axis=1) < 8).any() for feature in fit.features)


def _cost(fit: Fit, judge: Fit) -> float:
    squares = np.square(fit.measured / fit.gains[:, None, None] - fit.picture.intensities) * judge.weights.edges
    return float(np.log1p(squares / 25).sum(dtype=float) * 25) + _FEATURE_COST * len(fit.features)


def unexplained(fit: Fit) -> float:
    """Return the RMS by which the model misses the line integrals in its shadow, beyond noise, over their own."""
    own = fit.shadow & fit.views.usable
    intensities, weights = fit.picture.intensities[own].clip(1e-6), fit.weights.noise[own]
    left = (fit.measured / fit.gains[:, None, None])[own] - intensities
    squares = np.mean(weights * np.square(left), dtype=float) - 1.15  # the noise itself is known only so well
    return math.sqrt(max(squares, 0) / np.mean(weights * np.square(intensities * np.log(intensities)), dtype=float))


def unlikeness(fit: Fit) -> float:
    """Return the share of the edges in the views that the model does not explain. Unlike a holder, they tell a part."""
    usable, noise = fit.views.usable, np.random.default_rng(0).standard_normal(fit.residuals.shape, np.float32)

    def edges(images: np.ndarray) -> float:
        fine, broad = (smoothed(images * usable, gaussian_taps(variance)) for variance in (2.0, 8.0))
        return float(np.square(fine - broad)[:, 6:-6, 6:-6].sum(dtype=float))

    left = max(edges(fit.residuals) - edges(noise * (fit.weights.noise > 0) / np.sqrt(fit.weights.noise.clip(1))), 0)
    return left / (left + edges(1 - fit.picture.intensities) + 1e-30)


def judge(fit: Fit) -> list[Finding]:
    """Return what speaks against the fit."""
    left, strain = unexplained(fit), abs(fit.modes[6:12]).max() / fit.shape.radius
    if unlikeness(fit) > _UNLIKE or strain > _MOST_STRAIN:
        return [
            Finding(
                "failed",
                f"The radiographs do not show this model's part: its best pose leaves {unlikeness(fit):.0%} of their "
                "edges unexplained. Check the model, the scan's geometry, and that nothing else is in view.",
            )
        ]
    if np.linalg.det(fit.pose) < 0:
        sentence = "The part is the mirror image of its model, or else the scan's geometry mirrors it. Check its hand."
        return [Finding("failed", sentence)]
    findings = []
    if left > _DOUBTFUL:
        sentence = f"The fit leaves {left:.0%} of the radiographs unexplained, so the part differs from its model in "
        findings.append(
            Finding("doubtful", sentence + "more than is listed, or a holder or another material is in view.")
        )
    if fit.is_full:
        findings.append(Finding("doubtful", "The part has more defects than can be listed. Reconstruct it to see all."))
    return findings


def judge_materials(fit: Fit, known: Physics | None, names: Sequence[str]) -> list[Finding]:
    """A body that is absent, or of another material, is no local defect: the fit explains it by its attenuation."""
    findings, attenuations = [], np.array(fit.response.physics().attenuation)
    effects = (attenuations * fit.shape.pixel)[:, None, None] * fit.picture.paths * fit.picture.intensities[:, None]
    scores = np.square(effects * np.sqrt(fit.weights.total)[:, None]).max((0, 2, 3))
    for name, score, ratio in zip(
        names, scores, attenuations / (known.attenuation if known else attenuations), strict=True
    ):
        if score < 1 and len(names) > 1:
            findings.append(Finding("doubtful", f"{name} does not show in the radiographs. It may be missing."))
        elif abs(math.log(ratio)) > math.log(_OTHER_MATERIAL):
            sentence = f"{name} attenuates {ratio:.2g} times as much as in the calibration. It is of another material, "
            findings.append(Finding("doubtful", sentence + "or the tube's settings have changed."))
    return findings


def may_be_reversed(fit: Fit) -> bool:
    """Say whether it looks as if the angles ran the other way. That nearly mirrors a part, but for the perspective."""
    return bool(fit.misfit > 1.2 and (np.linalg.det(fit.pose) < 0 or unlikeness(fit) > _UNLIKE / 10))


def explains_better(fit: Fit, other: Fit) -> bool:
    """Say whether a fit that is no mirror image leaves clearly less than another."""
    return bool(np.linalg.det(fit.pose) > 0 and unlikeness(fit) < min(unlikeness(other), _UNLIKE) / 2)
