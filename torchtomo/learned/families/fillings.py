"""What a shape is made of: a few materials, or tissue of any grey."""

import torch
from torch import Tensor

from .bodies import Shape
from .canvas import Canvas
from .fields import length, local

_SPOTS = 6  # faint ellipsoids in a grey object


def nested(canvas: Canvas, shape: Shape, layers: int) -> Tensor:
    """Return the fields of where the label exceeds 0, 1 and so on: (objects, layers, pixels).

    A denser material is a core, a skin or patches of the last. Or the first fills the holes, or a second one does.
    """
    fields = [shape.solid]
    while len(fields) < layers:
        (noise, scale), last = canvas.noise(0.15, 0.6), fields[-1]
        depth = last.amax(1, keepdim=True) * canvas.uniform(0.25, 0.6) * (1 + 0.2 * noise)
        patches = scale * (noise - canvas.uniform(-0.3, 0.8))
        denser = last.minimum(patches.lerp((last - depth) * (2 * canvas.chance(0.5) - 1), canvas.chance(0.6)))
        if len(fields) == 1:
            is_filled = canvas.chance(0.45)
            denser = denser.lerp(shape.body.minimum(last * (2 * canvas.chance(0.5) - 1)), is_filled)
            # Some holes stay empty.
            fields[0] = last.lerp(last.maximum(shape.body.minimum(9 * canvas.chance(0.6) - patches)), is_filled)
        fields.append(denser.minimum(fields[-1]))
    return torch.stack(fields, 1)


def textured(canvas: Canvas, shape: Shape) -> Tensor:
    """Return grey values from 0 to 1, with sharp and soft edges, faint spots, gradients and texture."""
    edge = 2 / canvas.size * canvas.log_uniform(0.5, 3).clamp(min=1)
    image = torch.zeros_like(shape.solid)
    for index, field in enumerate(nested(canvas, shape, 3).unbind(1)):
        value = canvas.uniform(0.15, 1) * (1 + canvas.uniform(0, 0.15) * canvas.noise(0.4, 1.2)[0])
        for finest, coarsest in (1.5 * canvas.thin, 0.1), (0.1, 0.3):
            strength = canvas.chance(0.5) * canvas.log_uniform(0.02, 0.25)
            value = value * (1 + strength * canvas.noise(finest, coarsest)[0])
        share = (0.5 + field / edge).clamp(0, 1) * (canvas.chance(0.7) if index else 1)
        image = image.lerp(value, share)
    radii, contrasts = canvas.log_uniform(0.04, 0.3, _SPOTS, 1), canvas.uniform(-0.3, 0.3, _SPOTS, 1)
    frames = canvas.uniform(1, 2, _SPOTS, canvas.dims, 1) * canvas.rotations(_SPOTS)
    centres, contrasts = 0.7 * canvas.in_ball(_SPOTS), contrasts * canvas.chance(0.5, _SPOTS, 1)

    def spots(points: Tensor) -> Tensor:
        depths = radii - length(local(points, centres, frames))
        return (contrasts * (0.5 + depths / edge[..., None]).clamp(0, 1)).sum(1)

    image = (image * (1 + canvas.in_parts(spots, canvas.points, _SPOTS * canvas.dims))).clamp(min=0)
    return image / image.amax(1, keepdim=True).clamp(min=1e-6)
