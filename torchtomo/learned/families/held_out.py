"""Families that no training draws, on which a prior shows what it makes of shapes that it has never seen."""

import math

import torch
from torch import Tensor

from .bodies import Shape, loose, random_body
from .canvas import Canvas
from .fields import crowd, length, local, present, spread


def lobes(canvas: Canvas) -> Shape:
    """A round body crowded with holes like beans, clover leaves and stars."""
    body, chosen = random_body(canvas, 1.0, smallest=0.88), canvas.some((20, 36), (8, 24))
    (centres, room), count = spread(canvas, chosen), chosen.shape[1]
    centres, frames = body.within(centres), canvas.rotations(count)
    radii = (room * body.radius)[..., None] * canvas.uniform(0.6, 0.95, count, 1)
    orders, depths = canvas.uniform(2, 6, count, 1).floor(), canvas.uniform(0.2, 0.45, count, 1)
    wall, fillet = canvas.uniform(1.3 * canvas.thin, 2.3 * canvas.thin), canvas.uniform(0.005, 0.015)

    def field(points: Tensor) -> Tensor:
        places = local(points, centres, frames)
        distance, waves = length(places), (orders * torch.atan2(places[:, :, 1], places[:, :, 0])).cos()
        waves = waves * (length(places[:, :, :2]) / distance.clamp(min=1e-6)).square()  # none at a solid's poles
        return crowd(present(radii * (1 + depths * waves) - distance, chosen), wall, fillet)

    return body.without(canvas, canvas.in_parts(field, canvas.points, count * canvas.dims), 0.0)


def gyroid(canvas: Canvas) -> Shape:
    """The periodic wall that fills printed parts, or a section of a sheared one."""
    body, wave = random_body(canvas), math.tau / canvas.uniform(0.55, 1.0)
    axes = canvas.tensor(canvas.rng.normal(size=(canvas.count, 3, 3))) if canvas.dims == 2 else canvas.rotations()
    axes = axes[..., : canvas.dims] / axes.norm(dim=-1, keepdim=True)
    phases = wave[..., None] * axes @ canvas.points + canvas.uniform(0, math.tau, 3, 1)
    distance = (phases.sin() * phases.roll(1, 1).cos()).sum(1).abs() / (1.4 * wave)
    return body.without(canvas, distance - canvas.uniform(0.8, 1.6) * canvas.thin, 0.3)


def gears(canvas: Canvas) -> Shape:
    """A toothed wheel with a bore, a hub and spokes."""
    radius, angle, height = _about_an_axis(canvas)
    pitch, teeth, spokes = canvas.uniform(0.65, 0.8), canvas.uniform(9, 22).floor(), canvas.uniform(3, 8).floor()
    wheel = (pitch + 0.07 * (1.6 * (teeth * angle).cos()).clamp(-1, 1) - radius).minimum(height)
    ring = (radius - canvas.uniform(0.22, 0.3)).minimum(pitch - canvas.uniform(0.14, 0.22) - radius)
    beside = radius * ((spokes * angle + math.pi) % math.tau - math.pi).abs() / spokes - canvas.uniform(0.03, 0.07)
    solid = wheel.minimum(-ring.minimum(beside)).minimum(radius - canvas.uniform(0.06, 0.15))
    return Shape(solid, wheel, torch.zeros_like(pitch))


def rolls(canvas: Canvas) -> Shape:
    """A sheet wound into a spiral, as in a battery."""
    radius, angle, height = _about_an_axis(canvas)
    pitch = canvas.uniform(0.16, 0.3)
    turns = radius / pitch - angle / math.tau
    sheet = pitch * (canvas.uniform(0.15, 0.3) - (turns - turns.round()).abs())
    return loose(canvas, sheet.minimum(canvas.uniform(0.65, 0.8) - radius).minimum(radius - 0.1).minimum(height))


def _about_an_axis(canvas: Canvas) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distance from a random axis, the angle about it, and the field of a slab across it."""
    places = local(canvas.points, 0.08 * canvas.in_ball(1), canvas.rotations(1, upright=0.3))[:, 0]
    height = canvas.uniform(0.15, 0.4) - places[:, 2].abs() if canvas.dims == 3 else torch.ones_like(places[:, 0])
    return length(places[:, :2]), torch.atan2(places[:, 1], places[:, 0]), height
