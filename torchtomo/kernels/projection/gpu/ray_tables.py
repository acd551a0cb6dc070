"""What the GPU's kernels know of the rays. It is worked out once, on the CPU and in float64."""

import torch
from torch import Tensor

from .. import reference
from ..models import COUNT, LINE, STRIP
from ..rays import Rays

_RAYS_AT_ONCE = 2**16
_CELLS_PER_BIN = 8  # in the table that finds the bins of an uneven detector
_UNEVEN = 1e-4  # bins by which a detector may differ from an even one
# A shadow is widened by so many bins, and by this share of each side, so that rounding loses none of its rays.
_MARGIN, _MARGIN_PER_SIDE = 2e-3, 1e-6


def walks(rays: Rays, dtype: torch.dtype) -> Tensor:
    """Return the fields of each ray, (fields, views * bins), in the order that `gathers._read` gives.

    A start is held as the nearest pixel edge and the rest. The rest stays small, and so exact in float32, for just
    those rays whose weights are sensitive to it: the ones that run almost along an edge.
    """
    pieces = []
    for chosen in torch.arange(len(rays.lines) * len(rays.detector), device="cpu").split(_RAYS_AT_ONCE):
        by_rows, starts, slopes, scale, widths = reference.place(chosen, rays)
        edge = starts[:, 0].round()
        fields = [edge, starts[:, 0] - edge, slopes[:, 0], torch.where(by_rows, scale, -scale)]
        if widths is not None:
            fields += [starts.diff()[:, 0], slopes.diff()[:, 0], *widths.T]
        pieces.append(torch.stack(fields).to(dtype))
    return torch.cat(pieces, dim=1)


def shadows(rays: Rays) -> tuple[Tensor, Tensor | None]:
    """Return what tells which bins may see a pixel: a row for each view, and for an uneven detector a table of cells.

    A row holds two functions ``a * col + b * row + c`` of a pixel's place from the image's centre, and then a reach and
    a margin. The pixel's shadow is their ratio, and lies within ``reach / |second| + margin`` of that. It is measured
    in bins, or else in cells, for each of which the table has the first and the last bin that overlap it.
    """
    (base, sweep), n_bins = rays.lines.unbind(1), len(rays.detector)
    low, centres, high = (rays.detector if rays.model == STRIP else rays.detector[:, [1, 1, 1]]).T.contiguous()
    normals = (base[:, None] + torch.stack([low[0], high[-1]])[:, None] * sweep[:, None])[..., :2].abs()
    # Joseph's weights reach a pixel across the walk, and the others to the pixel's corners.
    reach = (normals.mean(-1) if rays.model in (LINE, STRIP, COUNT) else normals.amax(-1)).amax(-1)

    even = torch.linspace(centres[0], centres[-1], n_bins, dtype=torch.float64, device="cpu")
    origin, unit = centres[0], centres[1] - centres[0] if n_bins > 1 else rays.detector[0, 2] - rays.detector[0, 0]
    cells, spread = None, torch.maximum(high - centres, centres - low).max()
    if (centres - even).abs().max() > _UNEVEN * unit:
        n_cells = _CELLS_PER_BIN * n_bins
        bounds = torch.linspace(low[0], high[-1], n_cells + 1, dtype=torch.float64, device="cpu")
        first, end = torch.searchsorted(high, bounds[:-1]), torch.searchsorted(low, bounds[1:], right=True)
        cells, unit, spread = torch.stack([first, end - 1], dim=1).int(), bounds[1] - bounds[0], 0 * spread
        origin = low[0] + unit / 2

    signs = base.new_tensor([1, 1, -1])
    margin = spread / unit + _MARGIN + _MARGIN_PER_SIDE * (n_bins if cells is None else len(cells))
    reach = reach / unit * (1 + _MARGIN_PER_SIDE * max(rays.grid.shape))
    columns = -(base + origin * sweep) * signs / unit, sweep * signs, reach[:, None], margin.expand(len(base), 1)
    return torch.cat(columns, dim=1), cells
