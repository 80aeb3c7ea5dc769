"""Restore generated OME-Zarr volumes of 0.4 and 4 GiB with the command line. Needs 20 GiB of
disk."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr
from common import OUTPUT, hardware, print_table, timed_command
from speed import image_of

SHAPES = ((128, 1280, 1312), (128, 4096, 4096))


def generate(path: Path, shape: tuple[int, ...], tile: np.ndarray) -> None:
    """Mirrored copies of one tile, so that no seam looks like sharp detail."""
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [0.15, 0.07, 0.07]}],
    }
    group = zarr.create_group(
        path,
        attributes={
            "ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
        },
    )
    array = group.create_array("0", shape=shape, chunks=(32, 128, 128), dtype="uint16")
    side = tile.shape[-1]
    for y, x in np.ndindex(*(-(-n // side) for n in shape[1:])):
        turned = tile[:, :: (-1) ** y, :: (-1) ** x][
            :, : shape[1] - y * side, : shape[2] - x * side
        ]
        array[:, y * side : (y + 1) * side, x * side : (x + 1) * side] = turned


def measure(shape: tuple[int, ...], tile: np.ndarray) -> tuple[float, float]:
    """Seconds, and the peak resident memory in GiB."""
    OUTPUT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        generate(source := Path(folder, "volume.ome.zarr"), shape, tile)
        flags = "-o", folder, "--format", "zarr", "--quiet"
        cost = timed_command([sys.executable, "-m", "napari_myopic", source, *flags])
        corner = zarr.open_group(Path(folder, "volume_restored.ome.zarr"))["0"][:, -200:, -200:]
        if not corner.std() > zarr.open_group(source)["0"][:, -200:, -200:].std():
            raise RuntimeError("The volume was not restored.")
    return cost


def main() -> None:
    print(hardware())
    tile = image_of((128, 512, 512))
    found = [measure(shape, tile) for shape in SHAPES]
    print_table(
        ["volume", "as uint16", "time", "peak memory"],
        (
            [
                " x ".join(map(str, shape)),
                f"{2 * np.prod(shape) / 2**30:.1f} GiB",
                f"{elapsed:.0f} s",
                f"{peak:.2f} GiB",
            ]
            for shape, (elapsed, peak) in zip(SHAPES, found, strict=True)
        ),
    )
    print(
        f"{np.prod(SHAPES[1]) / np.prod(SHAPES[0]):.1f} times the voxels: "
        f"{found[1][0] / found[0][0]:.1f} times the time"
    )


if __name__ == "__main__":
    main()
