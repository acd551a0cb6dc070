"""The pores and inclusions of a stack of labels, found slab by slab and joined where slabs overlap.

A piece is a connected part of one label in one slab, and a region all the pieces that share voxels. The first pass
finds what each piece touches, and so which regions are enclosed. The second sums their voxels.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..chunks import Memory
from .slabs import Slab, Stack, cut_slabs, voxels_that_fit

_BYTES_PER_VOXEL = 80  # of a slab; labels that are all noise take about half, which leaves room for the regions
# A hollow's faces on the material over its faces on the cut. Half a disc has 2 and half a ball 3, while the air in a
# corner beside a round part has 1.
_LEAST_DEPTH = 1.5


class Census(NamedTuple):
    """Counts of voxels. A doubt is the uncertainty summed in and next to a material or a region.

    The first two are by label. The others are by pore or inclusion, in the order of their labels and first voxels.
    """

    material_sizes: np.ndarray
    material_doubts: np.ndarray
    labels: np.ndarray
    is_cut: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray  # (regions, 3): slice, row and column
    doubts: np.ndarray
    least_doubts: np.ndarray  # of one voxel


class _Pieces(NamedTuple):
    """A wide slab's pieces, numbered from 1, and the label of each number. 0 is what no ray sees, and has label -1."""

    numbers: np.ndarray
    labels: np.ndarray


class _Survey(NamedTuple):
    """Each piece's or region's label, its faces on the unknown and on others, and pairs of air and what it touches."""

    labels: np.ndarray
    openings: np.ndarray
    walls: np.ndarray
    contacts: np.ndarray  # (2, pairs)


def take_census(
    labels: Stack, uncertainty: Stack | None, unseen: Stack | None, materials: int, is_cut: bool, memory: Memory
) -> Census:
    """Count each material and each enclosed region. If the part `is_cut`, also the regions that the cut opens."""
    slabs = cut_slabs(labels.shape, voxels_that_fit(memory, _BYTES_PER_VOXEL), halo=1)

    @lru_cache(1)  # so that a single slab is numbered once
    def pieces_of(index: int) -> _Pieces:
        wide = slabs[index].wide
        return _numbered(labels[wide], None if unseen is None else unseen[wide], materials)

    regions_of_pieces, survey = _join(slabs, map(pieces_of, range(len(slabs))), labels.shape[0])
    listed = np.flatnonzero(_is_enclosed(survey, is_cut))
    listed = listed[survey.labels[listed].argsort(kind="stable")]
    ranks = np.zeros(len(survey.labels), np.int32)
    ranks[listed] = np.arange(1, len(listed) + 1)
    census = Census(
        np.zeros(materials),
        np.zeros(materials),
        survey.labels[listed],
        survey.openings[listed] > 0,
        np.zeros(len(listed)),
        np.zeros((len(listed), 3)),
        np.zeros(len(listed)),
        np.ones(len(listed), np.float32),
    )
    for index, slab in enumerate(slabs):
        doubt = None if uncertainty is None else uncertainty[slab.own]
        _count(census, slab, pieces_of(index), ranks[regions_of_pieces[index]], doubt)
    return census._replace(centres=census.centres / census.sizes[:, None])


def _numbered(labels: np.ndarray, unseen: np.ndarray | None, materials: int) -> _Pieces:
    numbers, counts = np.zeros(labels.shape, np.int32), [1]
    for label in range(materials):
        is_own = labels == label if unseen is None else (labels == label) & (unseen == 0)
        own, count = ndimage.label(is_own)
        np.add(own, sum(counts) - 1, out=numbers, where=is_own)
        counts.append(count)
    return _Pieces(numbers, np.arange(-1, materials, dtype=np.int16).repeat(counts))


def _join(slabs: list[Slab], numbered: Iterator[_Pieces], n_slices: int) -> tuple[list[np.ndarray], _Survey]:
    """Return the region of each slab's pieces, and the survey of the regions."""
    surveys, links, starts, shared = [], [np.zeros((2, 0), np.int32)], [0], None
    for slab, pieces in zip(slabs, numbered, strict=True):
        survey = _survey(pieces, slab, n_slices)
        surveys.append(survey._replace(contacts=survey.contacts + starts[-1]))
        if shared is not None:
            links.append(_distinct(shared, pieces.numbers[:2]) + np.array(starts[-2:], np.int32)[:, None])
        starts.append(starts[-1] + len(pieces.labels))
        shared = pieces.numbers[slab.inner.stop - 1 :].copy()
    pairs = np.concatenate(links, 1)
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), pairs), shape=(starts[-1],) * 2)
    count, regions = connected_components(graph, directed=False)
    labels, openings, walls, contacts = (np.concatenate(part, -1) for part in zip(*surveys, strict=True))
    del surveys, links, pairs, graph
    joined = _Survey(
        np.zeros(count, labels.dtype), np.bincount(regions, openings), np.bincount(regions, walls), regions[contacts]
    )
    joined.labels[regions] = labels
    return np.split(regions, starts[1:-1]), joined


def _survey(pieces: _Pieces, slab: Slab, n_slices: int) -> _Survey:
    count = len(pieces.labels)
    openings, walls, contacts = np.zeros(count, np.uint32), np.zeros(count, np.uint32), []
    for sides in _faces(pieces.numbers, slab, n_slices):
        differs = sides[0] != sides[1]
        first, second = (side[differs] for side in sides)
        for own, other in (first, second), (second, first):
            openings += np.bincount(own[other == 0], minlength=count).astype(np.uint32)
            walls += np.bincount(own[other > 0], minlength=count).astype(np.uint32)
            is_air = pieces.labels[own] == 0
            contacts.append(_distinct(own[is_air], other[is_air]))
    return _Survey(pieces.labels, openings, walls, _distinct(*np.concatenate(contacts, 1)))


def _faces(numbers: np.ndarray, slab: Slab, n_slices: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the numbers on both sides of each face that a slab answers for. Beyond the grid is 0."""
    own, onwards = numbers[slab.inner], numbers[slab.inner.start :]
    yield from ((own[:, 1:], own[:, :-1]), (own[..., 1:], own[..., :-1]), (onwards[1:], onwards[:-1]))
    borders = [own[:, 0], own[:, -1], own[..., 0], own[..., -1]]
    if n_slices > 1:  # an image has no top or bottom
        borders += [own[0]] * (slab.own.start == 0) + [own[-1]] * (slab.own.stop == n_slices)
    yield from ((border, np.zeros_like(border)) for border in borders)


def _distinct(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each pair of two arrays' numbers once: (2, pairs)."""
    return np.stack(np.divmod(np.unique((first.astype(np.int64) << 32) | second), 1 << 32)).astype(np.int32)


def _is_enclosed(regions: _Survey, is_cut: bool) -> np.ndarray:
    """Tell which regions are pores or inclusions: those that neither are nor touch what surrounds the part."""
    is_seen = regions.labels >= 0
    is_outer = regions.openings > 0
    if is_cut:
        # The air around a foam has long walls too, but nothing has a wider opening.
        is_outer = regions.walls <= _LEAST_DEPTH * regions.openings
        is_outer[(regions.openings * is_seen).argmax()] = True
        is_outer &= regions.openings > 0
    air, touched = regions.contacts
    is_enclosed = is_seen & ~is_outer
    is_enclosed[touched[is_outer[air]]] = False
    return is_enclosed


def _count(census: Census, slab: Slab, pieces: _Pieces, ranks: np.ndarray, doubt: np.ndarray | None) -> None:
    """Add a slab's own voxels to the census. `ranks` has the place of each piece's region in it, from 1, or 0."""
    numbers = pieces.numbers[slab.inner]
    sizes = np.bincount(numbers.ravel(), minlength=len(ranks))
    np.add.at(census.material_sizes, pieces.labels[1:], sizes[1:])
    np.add.at(census.sizes, ranks[ranks > 0] - 1, sizes[ranks > 0])
    is_listed = (ranks > 0)[numbers]
    own = ranks[numbers[is_listed]] - 1
    for axis, places in enumerate(np.ogrid[slab.own, : numbers.shape[1], : numbers.shape[2]]):
        np.add.at(census.centres[:, axis], own, np.broadcast_to(places.astype(float), numbers.shape)[is_listed])
    if doubt is None:
        return
    np.minimum.at(census.least_doubts, own, doubt[is_listed])
    del own
    doubt = np.where(numbers > 0, doubt, 0)
    for label in range(len(census.material_sizes)):
        is_own = pieces.labels == label
        if label:
            is_near = _grown(is_own[pieces.numbers])[slab.inner]
            census.material_doubts[label] += doubt.sum(where=is_near, dtype=np.float64)
        if ranks[is_own].any():
            nearest = _grown((ranks * is_own)[pieces.numbers])[slab.inner]
            np.add.at(census.doubts, nearest[nearest > 0] - 1, doubt[nearest > 0].astype(float))


def _grown(values: np.ndarray) -> np.ndarray:
    """Replace each value by the largest of the 3 × 3 × 3 about it. SciPy's filter takes several times as long."""
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        pairs = np.maximum(along[1:], along[:-1])
        along[1:] = pairs
        np.maximum(along[:-1], pairs, out=along[:-1])
    return values
