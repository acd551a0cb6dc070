"""Make an exported mesh closed and right side out, or say why it cannot be."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..geometry.mesh import Mesh, winding_numbers

_SEAM = 2e-5  # of the diagonal: ends of open edges this close are one vertex, rounded in two ways
_LARGEST_PATCH = 0.01  # of the surface: larger holes are not guessed at, unless each is one triangle
_PROBES = 64  # points just under each shell, which tell what it lies in
_OVERLAP = 0.05  # the share of them that may lie in a neighbour, as where two curved bodies touch


def mended(mesh: Mesh) -> Mesh:
    """Return the mesh with its seams joined, its small holes filled and every face turned away from the material."""
    from trimesh.grouping import unique_rows

    first, same = unique_rows(np.ascontiguousarray(mesh.vertices + 0.0).view(np.int64), keep_order=True)
    mesh = _with_faces(mesh, mesh.vertices[first], same[mesh.faces])
    for step in _join_seams, _drop_repeats, _wind_alike, _fill_holes:
        if len(_open_edges(mesh.faces)):
            mesh = step(mesh)
    return _turn_outwards(mesh)


def _with_faces(mesh: Mesh, vertices: np.ndarray, faces: np.ndarray, repair: str = "") -> Mesh:
    """Leave out triangles with a repeated corner, and vertices of no triangle."""
    faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    if not len(faces):
        raise ValueError(f"{mesh.name} encloses no volume. Export the part as a solid.")
    used = np.bincount(faces.ravel(), minlength=len(vertices)) > 0
    repairs = (*mesh.repairs, repair) if repair else mesh.repairs
    return replace(mesh, vertices=vertices[used], faces=(np.cumsum(used) - 1)[faces], repairs=repairs)


def _counted(verb: str, count: int, noun: str) -> str:
    return f"{verb} {count:,} {noun}{'s' * int(count > 1)}" if count else ""


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a number for each side of each face, which both directions share, and its direction as ±1."""
    starts, ends = faces.ravel(), np.roll(faces, -1, 1).ravel()
    return np.minimum(starts, ends) << 32 | np.maximum(starts, ends), np.sign(ends - starts)


def _open_edges(faces: np.ndarray) -> np.ndarray:
    """Return the directed edges that no face runs back along. A mesh without any has exact path lengths."""
    numbers, directions = _edges(faces)
    numbers, which = np.unique(numbers, return_inverse=True)
    excess = np.bincount(which, directions).astype(np.int64)
    ends = np.stack([numbers >> 32, numbers & (2**32 - 1)], 1)
    return np.where(excess[:, None] > 0, ends, ends[:, ::-1]).repeat(abs(excess), 0)


def _components(count: int, pairs: np.ndarray) -> np.ndarray:
    return connected_components(coo_array((np.ones(len(pairs), bool), pairs.T), (count, count)), directed=False)[1]


def _join_seams(mesh: Mesh) -> Mesh:
    loose, tolerance = np.unique(_open_edges(mesh.faces)), _SEAM * np.linalg.norm(np.ptp(mesh.vertices, axis=0))
    distances, neighbours = KDTree(mesh.vertices[loose]).query(mesh.vertices[loose], 8, distance_upper_bound=tolerance)
    rows, columns = np.isfinite(distances).nonzero()
    groups = _components(len(mesh.vertices), loose[np.stack([rows, neighbours[rows, columns]], 1)])
    first = np.unique(groups, return_index=True)[1]
    return _with_faces(mesh, mesh.vertices[first], groups[mesh.faces])


def _drop_repeats(mesh: Mesh) -> Mesh:
    from_least = np.take_along_axis(mesh.faces, (mesh.faces.argmin(1)[:, None] + np.arange(3)) % 3, 1)
    kept = np.sort(np.unique(from_least, axis=0, return_index=True)[1])
    count = len(mesh.faces) - len(kept)
    return _with_faces(mesh, mesh.vertices, mesh.faces[kept], _counted("dropped", count, "repeated triangle"))


def _wind_alike(mesh: Mesh) -> Mesh:
    """Each face has two sides. Join those that continue each other, and keep the sides that most faces show."""
    (numbers, directions), count = _edges(mesh.faces), len(mesh.faces)
    order = np.argsort(numbers)
    _, starts, users = np.unique(numbers[order], return_index=True, return_counts=True)
    one, other = order[starts[users == 2]], order[starts[users == 2] + 1]
    fronts = np.stack([one // 3, other // 3 + count * (directions[one] == directions[other])], 1)
    sides = _components(2 * count, np.concatenate([fronts, (fronts + count) % (2 * count)]))
    votes = np.bincount(sides[:count], minlength=2 * count) + np.arange(2 * count) / (2 * count)
    flip = votes[sides[:count]] < votes[sides[count:]]
    faces = np.where(flip[:, None], mesh.faces[:, ::-1], mesh.faces)
    return _with_faces(mesh, mesh.vertices, faces, _counted("turned over", flip.sum(), "triangle"))


def _fill_holes(mesh: Mesh) -> Mesh:
    """Span each hole with a fan from one of its corners."""
    edges = _open_edges(mesh.faces)
    holes = _components(len(mesh.vertices), edges)[edges[:, 0]]
    _, first, holes, sides = np.unique(holes, return_index=True, return_inverse=True, return_counts=True)
    fans = Mesh(mesh.vertices, np.column_stack([edges[:, ::-1], edges[first[holes], 0]]))
    areas = np.bincount(holes, np.linalg.norm(fans.vector_areas, axis=1)) * (sides > 3)
    if areas.sum() > _LARGEST_PATCH * np.linalg.norm(mesh.vector_areas, axis=1).sum():
        x, y, z = mesh.vertices[edges[holes == areas.argmax(), 0]].mean(0)
        raise ValueError(
            f"{mesh.name} is not closed: it has {len(edges):,} open edges, and the largest hole lies around "
            f"({x:.4g}, {y:.4g}, {z:.4g}). Export the part as a solid, or close it in a mesh editor."
        )
    return _with_faces(
        mesh, mesh.vertices, np.concatenate([mesh.faces, fans.faces]), _counted("filled", len(sides), "hole")
    )


def _turn_outwards(mesh: Mesh) -> Mesh:
    """A shell that lies within an odd number of others is a cavity, and faces inwards."""
    shells = _components(len(mesh.vertices), np.concatenate([mesh.faces[:, :2], mesh.faces[:, 1:]]))[mesh.faces[:, 0]]
    volumes = np.bincount(shells, ((mesh.triangles[:, 0] - mesh.vertices[0]) * mesh.vector_areas).sum(1) / 3)
    diagonal = np.linalg.norm(np.ptp(mesh.vertices, axis=0))
    if abs(volumes).sum() <= 1e-9 * diagonal**3:
        raise ValueError(f"{mesh.name} encloses no volume. Export the part as a solid.")
    depths = np.zeros(1, np.int64)
    if len(volumes) > 1:
        outward = replace(mesh, faces=np.where(volumes[shells, None] < 0, mesh.faces[:, ::-1], mesh.faces))
        depths = _depths(outward, shells, 1e-6 * diagonal)
    flip = np.sign(volumes) == np.where(depths % 2, 1, -1)
    repair = "turned it right side out" if flip.all() else f"turned {flip.sum():,} of its shells right side out"
    faces = np.where(flip[shells, None], mesh.faces[:, ::-1], mesh.faces)
    return _with_faces(mesh, mesh.vertices, faces, repair) if flip.any() else mesh


def _depths(outward: Mesh, shells: np.ndarray, step: float) -> np.ndarray:
    """Return the number of shells around each one."""
    order, areas = np.argsort(shells), np.linalg.norm(outward.vector_areas, axis=1)
    totals = np.bincount(shells, areas)
    shares = (np.cumsum(totals) - totals)[:, None] + totals[:, None] * (np.arange(_PROBES) + 0.5) / _PROBES
    faces = order[np.searchsorted(np.cumsum(areas[order]), shares.ravel()).clip(max=len(order) - 1)]
    points = outward.triangles[faces].mean(1) - step * outward.vector_areas[faces] / areas[faces, None].clip(1e-300)
    around = (winding_numbers(outward, points) - 1).clip(0).reshape(-1, _PROBES)
    depths = np.median(around, 1).astype(np.int64)
    odd = around != depths[:, None]
    if odd.mean(1).max() > _OVERLAP:
        x, y, z = points.reshape(*odd.shape, 3)[worst := odd.mean(1).argmax(), around[worst].argmax()]
        raise ValueError(
            f"{outward.name} has bodies that overlap, as at ({x:.4g}, {y:.4g}, {z:.4g}), where the material would "
            "count twice. Unite them before you export the part."
        )
    return depths
