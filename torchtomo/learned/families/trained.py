"""The families of shapes that the priors learn from. Each is one function for slices and for volumes."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from .bodies import Body, Shape, loose, random_body
from .canvas import Canvas
from .fields import blend, boxes, crowd, local, present, rods, spread, squared_distances

_JOINTS = 4  # straight pieces of a slot
_GENERATIONS = 4  # of branches


def holes(canvas: Canvas) -> Shape:
    """Round, oval and angular holes, from far apart to pressed against each other."""
    body = random_body(canvas, 0.6)
    return body.without(canvas, _packed(canvas, body, canvas.uniform(0.45, 1.25)))


def grains(canvas: Canvas) -> Shape:
    """Loose pieces of those shapes."""
    body = random_body(canvas)
    return loose(canvas, _packed(canvas, body, canvas.uniform(0.4, 0.9)).minimum(body.field))


def slots(canvas: Canvas) -> Shape:
    """Long holes and cracks, straight or winding."""
    body, chosen = random_body(canvas, 0.6), canvas.some((2, 14), (3, 16))
    (middles, room), count = spread(canvas, chosen), chosen.shape[1]
    bends = canvas.uniform(-0.3, 0.7, count, 1, 1).clamp(min=0) * canvas.normal(count, _JOINTS + 1, canvas.dims)
    steps = normalize(canvas.directions(count, 1) + bends.cumsum(2), dim=-1)
    path = (steps * room[..., None, None] * canvas.uniform(0.25, 0.8, count, 1, 1)).cumsum(2)
    path = body.within((path - path.mean(2, keepdim=True) + middles[:, :, None]).flatten(1, 2)).view(path.shape)
    radii = (room * canvas.log_uniform(0.08, 0.45) * canvas.uniform(0.6, 1.3, count)).clamp(min=0.6 * canvas.thin)
    ends = path[:, :, :-1].flatten(1, 2), path[:, :, 1:].flatten(1, 2), radii.repeat_interleave(_JOINTS, 1)
    wall, fillet = _walls(canvas)

    def field(points: Tensor) -> Tensor:
        return crowd(present(rods(points, *ends).unflatten(1, (count, _JOINTS)).amax(2), chosen), wall, fillet)

    return body.without(canvas, canvas.in_parts(field, canvas.warped(canvas.uniform(0, 0.15)), count * _JOINTS))


def branches(canvas: Canvas) -> Shape:
    """Channels that fork and narrow or, one time in four, such a tree alone."""
    body, heading = random_body(canvas, 0.6), canvas.directions(1)
    tips, heading = body.within(0.25 * canvas.in_ball(1)).expand(-1, 2, -1), torch.cat([heading, -heading], 1)
    radius, alive, parts = canvas.log_uniform(0.04, 0.13), canvas.chance(1, 2), []
    for generation in range(_GENERATIONS):
        count = tips.shape[1]
        ends = tips + heading * body.radius[..., None] * canvas.uniform(0.2, 0.45, count, 1) * 0.85**generation
        parts.append((tips, ends, (radius * 0.78**generation).clamp(min=0.6 * canvas.thin).expand(-1, count), alive))
        aside = canvas.directions(count)
        aside = normalize(aside - heading * (aside * heading).sum(-1, keepdim=True), dim=-1)
        forks = torch.cat([aside, -aside], 1) * canvas.uniform(0.3, 1.4, 2 * count, 1)
        tips, heading = ends.repeat(1, 2, 1), normalize(heading.repeat(1, 2, 1) + forks, dim=-1)
        alive = alive.repeat(1, 2) * canvas.chance(0.85, 2 * count)
    starts, ends, radii, alive = (torch.cat(column, 1) for column in zip(*parts, strict=True))
    fillet, points = canvas.log_uniform(0.003, 0.02), canvas.warped(canvas.uniform(0, 0.25), 0.15, 0.4)
    tree = _tubes(canvas, points, starts, ends, radii, alive, fillet)
    cut, is_bare = body.without(canvas, tree, 0.3), canvas.chance(0.25)
    return Shape(cut.solid.lerp(tree.minimum(body.field), is_bare), body.field, body.is_round * (1 - is_bare))


def cells(canvas: Canvas) -> Shape:
    """A closed foam: cells between thin walls, some of them filled."""
    body, chosen = random_body(canvas, 0.6), canvas.some((4, 40), (6, 60))
    centres, (wall, fillet) = body.within(spread(canvas, chosen)[0]), _walls(canvas)
    apart = (centres[:, :, None] - centres[:, None]).norm(dim=-1).clamp(min=1e-3)
    is_filled = canvas.chance(0.3) * canvas.chance(0.3, chosen.shape[1])

    def field(points: Tensor) -> Tensor:
        squares = squared_distances(points, centres) + (90 * (1 - chosen))[..., None]
        least, nearest = squares.min(1, keepdim=True)
        # The distances to the planes halfway between the nearest centre and each of the others.
        planes = ((squares - least) / (2 * apart.gather(2, nearest.expand_as(squares)))).scatter(1, nearest, 9.0)
        return -blend(-planes, fillet) - wall / 2 - 9 * is_filled.gather(1, nearest[:, 0])

    points = canvas.warped(canvas.uniform(-0.2, 0.35).clamp(min=0), 0.2, 0.5)
    return body.without(canvas, canvas.in_parts(field, points, chosen.shape[1]))


def foam(canvas: Canvas) -> Shape:
    """Round pores of many sizes, from the few of a casting to bubbles that touch or merge."""
    body, chosen = random_body(canvas), canvas.some((10, 90), (10, 100))
    (centres, room), (wall, fillet) = spread(canvas, chosen), _walls(canvas)
    sizes = canvas.uniform(0.2, 0.9) * (canvas.uniform(0.1, 0.5) * canvas.normal(chosen.shape[1])).exp()
    centres, radii, merges = body.within(centres), (room * sizes).clamp(canvas.thin, 0.4), canvas.chance(0.35)

    def field(points: Tensor) -> Tensor:
        balls = present(radii[..., None] - squared_distances(points, centres).clamp(min=0).sqrt(), chosen)
        return crowd(balls, wall - 9 * merges, fillet / 2)

    return body.without(canvas, canvas.in_parts(field, canvas.points, chosen.shape[1]), 0.4)


def sponge(canvas: Canvas) -> Shape:
    """An open foam or a maze, as in spongy bone."""
    body, (noise, scale) = random_body(canvas), canvas.noise(4 * canvas.thin, 0.35)
    lumps, ridges = noise - canvas.uniform(-0.4, 0.9), noise.abs() - canvas.uniform(0.25, 0.6)
    return body.without(canvas, scale * lumps.lerp(ridges, canvas.chance(0.35)), 0.25)


def machined(canvas: Canvas) -> Shape:
    """Blocks, plates, ribs and bosses at right angles, with bores and pockets."""
    pose, added, removed = canvas.rotations(1, upright=0.4), canvas.some((1, 6), (2, 8)), canvas.some((2, 12), (3, 14))
    chosen, first = torch.cat([added, removed], 1), added.shape[1]
    count, dims = chosen.shape[1], canvas.dims
    is_cut, is_later = (canvas.tensor(np.arange(count) >= at)[:, None] for at in (first, 1))
    # Each is thin or long along its last axis, which is any of the part's.
    orders = canvas.rng.permuted(np.tile(np.arange(dims), (canvas.count, count, 1)), axis=-1)
    frames, is_turned = canvas.tensor(np.eye(dims)[orders]) @ pose, canvas.uniform(0, 1, count) < 0.3 + 0.4 * is_cut.T
    halves = canvas.uniform(0.4, 0.72, count, dims) * (1 - is_later * canvas.uniform(0, 0.6, count, 1))
    is_plate = canvas.chance(0.65, count, 1) * (is_later if dims == 2 else 1)
    halves[..., -1:] = halves[..., -1:].lerp(canvas.log_uniform(0.6 * canvas.thin, 0.15, count, 1), is_plate)
    pockets = canvas.log_uniform(0.05, 0.25, count, 1) * canvas.uniform(0.6, 1.4, count, dims)
    if dims == 3:
        pockets[..., 2] = canvas.uniform(0.15, 1.2, count)
    halves, roundness = halves.lerp(pockets, is_cut), canvas.uniform(-0.5, 0.5, count).clamp(min=0)
    centres, fillet = canvas.uniform(-0.5, 0.5, count, dims) * is_later @ pose[:, 0], canvas.log_uniform(0.002, 0.03)

    def field(points: Tensor) -> Tensor:
        solids = present(boxes(local(points, centres, frames), halves, roundness, is_turned.float()), chosen)
        stock = blend(solids[:, :first], fillet)
        return torch.stack([stock.minimum(-solids[:, first:].amax(1)), stock], 1)

    solid, stock = canvas.in_parts(field, canvas.points, count * dims).unbind(1)
    return Shape(solid, stock, torch.zeros_like(fillet))


def freeform(canvas: Canvas) -> Shape:
    """Smooth lumps with limbs, as bones and teeth are, at times hollow."""
    chosen = canvas.some((2, 8), (3, 10))
    count, fillet = chosen.shape[1], canvas.uniform(0.02, 0.09)
    starts, ends = 0.35 * canvas.in_ball(count), 0.7 * canvas.directions(count)
    radii, points = canvas.log_uniform(0.09, 0.35, count), canvas.warped(canvas.uniform(0.1, 0.4))
    lump = _tubes(canvas, points, starts, ends, radii, chosen, fillet)
    shell = canvas.log_uniform(canvas.thin, 0.25) + 9 * canvas.chance(0.45)
    return Shape(lump.minimum(shell - lump), lump, torch.zeros_like(shell))


def walls(canvas: Canvas) -> Shape:
    """Thin housings and tubes, one within another, with partitions."""
    body, chosen = random_body(canvas), canvas.some((1, 7), (1, 5))
    half, count = canvas.log_uniform(canvas.thin, 3 * canvas.thin) / 2, chosen.shape[1]
    points = canvas.warped(canvas.uniform(-0.3, 0.3).clamp(min=0)) - body.centre.mT
    sheets = half[..., None] - (canvas.directions(count) @ points - canvas.uniform(-0.6, 0.6, count, 1)).abs()
    depths = canvas.uniform(0.12, 0.5, 2) + 9 * canvas.chance(0.6, 2)
    liners = half - (body.field[:, None] - depths[..., None]).abs().amin(1)
    housing = 2 * half - body.field - 9 * (is_open := canvas.chance(0.2))
    solid = present(sheets, chosen).amax(1).maximum(liners).maximum(housing)
    return Shape(solid.minimum(body.field), body.field, body.is_round * (1 - is_open))


def struts(canvas: Canvas) -> Shape:
    """A lattice of struts along the edges of its cells, along their diagonals, or both."""
    body, period = random_body(canvas, 0.3), canvas.log_uniform(0.3, 0.8)
    turned = canvas.rotations(upright=0.5) @ canvas.points / period[..., None] + canvas.uniform(0, 1, canvas.dims, 1)
    folded = (turned - turned.round()).abs() * period[..., None]  # all struts are mirror images of those at a node
    squares = folded.square().sum(1)
    edges, diagonals = squares - folded.amax(1).square(), squares - folded.sum(1).square() / canvas.dims
    has_edges = canvas.chance(0.65)
    nearest = (edges + 9 * (1 - has_edges)).minimum(diagonals + 9 * has_edges * canvas.chance(0.55))
    radius = (period * canvas.uniform(0.04, 0.14)).clamp(min=0.7 * canvas.thin)
    cut = body.without(canvas, nearest.clamp(min=0).sqrt() - radius, 0.6)
    return cut._replace(is_round=torch.zeros_like(period))


def _walls(canvas: Canvas) -> tuple[Tensor, Tensor]:
    """Return the thickness of the walls between holes, and the fillet of their corners."""
    return canvas.log_uniform(canvas.thin, 0.12), canvas.log_uniform(0.003, 0.035)


def _tubes(
    canvas: Canvas, points: Tensor, starts: Tensor, ends: Tensor, radii: Tensor, chosen: Tensor, fillet: Tensor
) -> Tensor:
    """Return the smooth union of the chosen rods."""

    def field(part: Tensor) -> Tensor:
        return blend(present(rods(part, starts, ends, radii), chosen), fillet)

    return canvas.in_parts(field, points, chosen.shape[1])


def _packed(canvas: Canvas, body: Body, size: Tensor) -> Tensor:
    """Return solids all over a body. At a `size` of about 0.8 they begin to press on each other."""
    chosen = canvas.some((2, 26), (3, 30))
    (centres, room), count, dims = spread(canvas, chosen), chosen.shape[1], canvas.dims
    radii = room * size * body.radius * (canvas.uniform(0.05, 0.4) * canvas.normal(count)).exp()
    halves = radii[..., None] * (canvas.uniform(0, 0.35, 1, 1) * canvas.normal(count, dims)).exp() * 0.9
    # A frame that is not orthogonal makes ellipses of discs and rhombi of squares.
    skew = canvas.uniform(-0.15, 0.35, 1, 1, 1).clamp(min=0) * canvas.uniform(-1, 1, count, dims, dims)
    centres, frames = body.within(centres), canvas.rotations(count) + skew
    roundness = (canvas.uniform(-0.1, 1.4) + canvas.uniform(-0.5, 0.5, count)).clamp(0.05, 1)
    wall, fillet = _walls(canvas)

    def field(points: Tensor) -> Tensor:
        return crowd(present(boxes(local(points, centres, frames), halves, roundness), chosen), wall, fillet)

    return canvas.in_parts(field, canvas.warped(canvas.uniform(-0.25, 0.35).clamp(min=0), 0.15, 0.5), count * dims)
