"""Write the products of a result whose arrays are whole."""

import math
from collections.abc import Sequence
from typing import Any

from ...files import write_whole
from ..chunks import DEFAULT_BUDGET, Memory, format_bytes, parse_bytes
from ..preview import save_preview
from ..stores import FileStore
from .measurements import Measurement, csv_bytes, measure
from .page import page_bytes, page_step
from .surfaces import MESH_FORMATS, mesh_bytes, surface

_FILES = {"preview": "preview.png", "page": "report.html", "measurements": "measurements.csv"}
_BYTES_PER_VOXEL = 20  # that measuring holds


def product_files(materials: int, mesh: str | None) -> dict[str, str]:
    """Return the files that go with a result of so many materials, or of 0, by their keys in the report."""
    files = {key: file for key, file in _FILES.items() if materials or key != "measurements"}
    return files | {f"mesh_{label}": f"material-{label}.{mesh}" for label in range(1, materials if mesh else 0)}


def is_product(file: str) -> bool:
    return any(file in product_files(256, mesh).values() for mesh in MESH_FORMATS)


def write_products(store: FileStore, report: dict[str, Any], mesh: str | None, memory: Memory) -> dict[str, Any]:
    """Write them beside the store's arrays, and return the report that names all files."""
    files, warnings = product_files(len(report["levels"] or ()), mesh), report["warnings"]
    measurements: Sequence[Measurement] = ()
    needed = _BYTES_PER_VOXEL * math.prod(store.shape)
    if "measurements" in files and needed > max(DEFAULT_BUDGET, parse_bytes(memory or DEFAULT_BUDGET)):
        sentence = (
            f"{files.pop('measurements')} is left out, since it takes {format_bytes(needed)} of memory. With so much, "
            "Reconstruction.load(folder).measurements gives the same figures."
        )
        warnings = list(dict.fromkeys([*warnings, sentence]))
    elif "measurements" in files:
        measurements = measure(
            store.read("labels"), store.read("uncertainty") if "uncertainty" in store.names else None, report
        )
        write_whole(store.partial(files["measurements"]), csv_bytes(measurements))
    if mesh:
        image = store.read("image")
        for label in range(1, len(report["levels"])):
            write_whole(store.partial(files[f"mesh_{label}"]), mesh_bytes(*surface(image, label, report), mesh))
        del image  # the page reads its own copy

    report = {**report, "warnings": warnings, "files": store.files | files}
    save_preview(store.partial(files["preview"]), store.cuts(), store.shape, report)
    step = page_step(store.shape)
    shown = {name: store.read(name, step) for name in store.names}
    write_whole(store.partial(files["page"]), page_bytes(report, shown, step, measurements, store.views()))
    return report
