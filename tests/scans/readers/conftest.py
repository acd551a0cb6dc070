"""Writers of the files that several tests read."""

import struct

import numpy as np
import pytest


def write_ole(path, streams):
    """Write a compound file, version 3. Streams below 4,096 bytes live in the mini stream, in blocks of 64."""
    end, none = 0xFFFFFFFE, 0xFFFFFFFF

    def chain(table, body, content, size):
        first, count = len(table), -(-len(content) // size)
        table += [*range(first + 1, first + count), end]
        body += content.ljust(count * size, b"\0")
        return first

    fat, body, mini_fat, mini = [], bytearray(), [], bytearray()
    entries = {"": {"name": "Root Entry", "type": 5, "index": 0}}
    for name, content in streams.items():
        parts = name.split("/")
        for depth in range(1, len(parts) + 1):
            if (key := "/".join(parts[:depth])) not in entries:
                parent = entries["/".join(parts[: depth - 1])]
                entries[key] = {
                    "name": parts[depth - 1],
                    "type": 1,
                    "index": len(entries),
                    "right": parent.get("child"),
                }
                parent["child"] = entries[key]["index"]
        start = chain(mini_fat, mini, content, 64) if len(content) < 4096 else chain(fat, body, content, 512)
        entries[name] |= {"type": 2, "start": start, "size": len(content)}
    entries[""] |= {"start": chain(fat, body, mini, 512), "size": len(mini)}
    directory = b"".join(
        struct.pack(
            "<64sHBB3I36xIQ",
            *(entry["name"].encode("utf-16-le"), 2 * len(entry["name"]) + 2, entry["type"], 1),
            *(none, entry.get("right") or none, entry.get("child", none), entry.get("start", 0), entry.get("size", 0)),
        )
        for entry in entries.values()
    )
    mini_start, directory_start = (
        chain(fat, body, part, 512) for part in (np.array(mini_fat, "<u4").tobytes(), directory)
    )
    tables = list(range(len(fat), len(fat) + len(fat) // 127 + 1))
    fat = np.pad([*fat, *[0xFFFFFFFD] * len(tables)], (0, 127 * len(tables) - len(fat)), constant_values=none)
    header = struct.pack(
        "<8s16x5H6x9I109I",
        *(bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 3, 0xFFFE, 9, 6, 0, len(tables), directory_start, 0, 4096),
        *(mini_start, -(-len(mini_fat) // 128), end, 0, *tables, *[none] * (109 - len(tables))),
    )
    path.write_bytes(header + body + fat.astype("<u4").tobytes())
    return path


def write_txrm(path, images, degrees, **more):
    info = {"ImageHeight": images.shape[1], "ImageWidth": images.shape[2], "NoOfImages": len(degrees), "DataType": 5}
    streams = {f"ImageInfo/{name}": np.uint32(value) for name, value in info.items()}
    streams |= {"ImageInfo/Angles": np.float32(degrees), "ImageInfo/PixelSize": np.float32(2)}
    streams |= {f"ImageData{n // 100 + 1}/Image{n + 1}": image for n, image in enumerate(images)}
    streams |= {name.replace("__", "/").replace("_", "-"): value for name, value in more.items()}
    return write_ole(path, {name: value.tobytes() for name, value in streams.items()})


@pytest.fixture
def txrm():
    return write_txrm
