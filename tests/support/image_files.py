"""Image files of kinds that Pillow cannot write, made from their formats' specifications."""

import struct
import zlib

import numpy as np


def write_png(file, values):
    """Write 16-bit grey, grey with alpha, RGB or RGBA, by the number of channels."""
    height, width, channels = values.shape
    header = struct.pack(">IIBBBBB", width, height, 16, (0, 4, 2, 6)[channels - 1], 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values))
    chunks = [
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, b"IDAT" + rows, b"IEND")
    ]
    file.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


def write_tiff(file, values, order="<", compressed=False, planes=False):
    """Write grey or RGB values in their own type, with the channels in `planes` or interleaved."""
    height, width, channels = values.shape
    stored = values.astype(values.dtype.newbyteorder(order))
    strips = [each.tobytes() for each in (np.moveaxis(stored, 2, 0) if planes else [stored])]
    strips = [zlib.compress(strip) if compressed else strip for strip in strips]
    lengths, body = [*map(len, strips)], b"".join(strips)
    tags = {
        256: [width],
        257: [height],
        258: [8 * values.itemsize] * channels,
        259: [8 if compressed else 1],
        262: [2 if channels == 3 else 1],
        273: 8 + np.cumsum([0, *lengths[:-1]]),
        277: [channels],
        279: lengths,
        284: [2 if planes else 1],
        339: [1 + "uif".index(values.dtype.kind)] * channels,
    }
    entries = b""
    for tag, numbers in tags.items():
        packed = struct.pack(f"{order}{len(numbers)}I", *numbers)
        if len(numbers) > 1:
            packed, body = struct.pack(f"{order}I", 8 + len(body)), body + packed
        entries += struct.pack(f"{order}HHI", tag, 4, len(numbers)) + packed
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(body))
    file.write_bytes(start + body + struct.pack(f"{order}H", len(tags)) + entries + bytes(4))
