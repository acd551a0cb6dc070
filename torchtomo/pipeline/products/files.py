"""Write the products of a result whose arrays are whole."""

from itertools import chain, islice
from typing import Any

from ...files import replacing, write_table, write_whole
from ...io.writers import MESH_FORMATS, write_mesh
from ..chunks import Memory
from ..preview import save_preview
from ..stores import FileStore
from .measurements import Measurement, measure
from .page import MOST_ROWS, page_bytes
from .surfaces import surface

_FILES = {"preview": "preview.png", "page": "report.html", "measurements": "measurements.csv"}


def product_files(materials: int, mesh: str | None) -> dict[str, str]:
    """Return the files that go with a result of so many materials, or of 0, by their keys in the report."""
    files = {key: file for key, file in _FILES.items() if materials or key != "measurements"}
    return files | {f"mesh_{label}": f"material-{label}.{mesh}" for label in range(1, materials if mesh else 0)}


def is_product(file: str) -> bool:
    return any(file in product_files(256, mesh).values() for mesh in MESH_FORMATS)


def write_products(store: FileStore, report: dict[str, Any], mesh: str | None, memory: Memory) -> dict[str, Any]:
    """Write them beside the store's arrays, and return the report that names all files."""
    files, arrays = product_files(len(report["levels"] or ()), mesh), store.arrays()
    report = {**report, "files": store.files | files}
    for label in range(1, len(report["levels"]) if mesh else 0):
        write_mesh(store.partial(files[f"mesh_{label}"]), surface(arrays, label, report, memory))
    shown: list[Measurement] = []
    count = 0
    if "measurements" in files:
        rows = measure(arrays, report, memory)
        shown = list(islice(rows, MOST_ROWS))
        with replacing(store.partial(files["measurements"])) as stream:
            count = write_table(stream, Measurement._fields, chain(shown, rows))
    save_preview(store.partial(files["preview"]), store.cuts(), store.shape, report)
    write_whole(store.partial(files["page"]), page_bytes(report, arrays, shown, count, store.views(), memory))
    return report
