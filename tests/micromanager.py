"""Write a stack in Micro-Manager's own TIFF layout: a summary, an index map, one page a frame."""

import json
import struct

import numpy as np


def write_stack(path, pixels, pixel, step, skipped=()):
    """`pixels` is uint16, as (position, z, channel, y, x). `skipped` planes are never written."""
    positions, slices, channels, height, width = pixels.shape
    summary = (
        json.dumps(
            {
                "MicroManagerVersion": "2.0.0",
                "Positions": positions,
                "Slices": slices,
                "Channels": channels,
                "Frames": 1,
                "PixelSize_um": pixel,
                "z-step_um": step,
                "SlicesFirst": False,
                "TimeFirst": False,
                "AxisOrder": ["channel", "z", "time", "position"],
                "Width": width,
                "Height": height,
            }
        )
        .encode()
        .ljust(400)
    )
    first, about = 40 + len(summary), b'{"Camera": "Simulated"}\0'
    pages, index = b"", b""
    places = [place for place in np.ndindex(positions, slices, channels) if place not in skipped]
    for number, (p, z, c) in enumerate(places):
        start, size = first + len(pages), 2 * height * width
        data = start + 162  # Micro-Manager's directories have a fixed length.
        tags = [
            (256, 4, 1, width),
            (257, 4, 1, height),
            (258, 3, 1, 16),
            (259, 3, 1, 1),
            (262, 3, 1, 1),
            (273, 4, 1, data),
            (278, 4, 1, height),
            (279, 4, 1, size),
            (51123, 2, len(about), data + size),
        ]
        following = 0 if number == len(places) - 1 else data + size + len(about)
        pages += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        pages += (
            struct.pack("<I", following).ljust(162 - 2 - 12 * 9, b"\0")
            + pixels[p, z, c].astype("<u2").tobytes()
            + about
        )
        index += struct.pack("<5I", c, z, 0, p, start)
    header = struct.pack(
        "<2sHI8I",
        b"II",
        42,
        first,
        54773648,
        first + len(pages),
        483765892,
        0,
        99384722,
        0,
        2355492,
        len(summary),
    )
    path.write_bytes(
        header + summary + pages + struct.pack("<II", 3453623, len(index) // 20) + index
    )
