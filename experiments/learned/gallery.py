"""Draw docs/images/families.png: a column for each family of `learned.random_objects`, the held-out ones last."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torchtomo.learned import random_objects
from torchtomo.learned.families import HELD_OUT, TRAINED


def cut_open(labels: torch.Tensor) -> torch.Tensor:
    """Return a lit view of a volume's rear half."""
    depth = (labels[:, len(labels) // 2 :].cumsum(1) == 0).sum(1).float()
    slope = sum(gradient.square() for gradient in torch.gradient(depth))
    return torch.where(depth == 0, 1, (0.7 - depth / len(labels)) * (1 + slope) ** -0.2 * (depth < len(labels) // 2))


if __name__ == "__main__":
    figure, axes = plt.subplots(5, len(TRAINED + HELD_OUT), figsize=(15, 5.3), layout="constrained")
    for seed, (family, column) in enumerate(zip(TRAINED + HELD_OUT, axes.T, strict=True)):
        options = {"family": family, "seed": seed}
        images = [*random_objects(2, 128, **options), random_objects(1, 128, **options, materials=3)[0] / 2]
        images += [
            random_objects(3, 128, **options, materials=None)[0],
            cut_open(random_objects(1, 96, **options, dims=3)[0]),
        ]
        for axis, image in zip(column, images, strict=True):
            axis.imshow(image, cmap="gray", vmin=0, vmax=1)
            axis.set_axis_off()
        column[0].set_title(family, style="italic" if family in HELD_OUT else "normal")
    figure.savefig(Path(__file__).parents[2] / "docs" / "images" / "families.png", dpi=100)
