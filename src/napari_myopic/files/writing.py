"""Write a result's three images as OME-TIFF or OME-Zarr, with its record and its report."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_myopic import __version__
from napari_myopic.files import atomic
from napari_myopic.files.fit_file import record_text
from napari_myopic.files.image_file import ImageFile
from napari_myopic.model.steps import Progress, Steps
from napari_myopic.pipeline.layout import IGNORED
from napari_myopic.pipeline.result import Result

SUFFIXES = {"tiff": ".ome.tif", "zarr": ".ome.zarr"}
ROLES = ("restored", "std", "psf")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


def file_stem(name: str) -> str:
    """A layer's name, without what no file name can hold."""
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name).strip(". ")[:100] or "image"


def output_paths(folder: Path, stem: str, kind: str) -> list[Path]:
    """The three images, the report and the record."""
    names = [
        *(f"{stem}_{role}{SUFFIXES[kind]}" for role in ROLES),
        f"{stem}_report.png",
        f"{stem}.json",
    ]
    return [folder / name for name in names]


def write_outputs(
    result: Result, source: ImageFile, folder: Path, stem: str, kind: str, about: Mapping[str, Any]
) -> Steps[None]:
    """Replaces any earlier outputs of `stem`: the caller asks first."""
    from napari_myopic.plots.report import save_report  # matplotlib is slow to import

    images = [_in_order(replace(source, data=data), kind) for data in (result.image, result.std)]
    blur = _in_order(replace(source, data=result.psf, axes=result._psf_axes, origin={}), kind)
    with atomic.staged(folder, stem) as staging:
        *paths, report, record = output_paths(staging, stem, kind)
        targets = [
            _create(path, image, kind) for path, image in zip(paths, [*images, blur], strict=True)
        ]
        targets[2][...] = blur.data
        yield from _store([image.data for image in images], targets[:2], kind)
        yield Progress("Drawing the report", 1.0)
        shown = _in_order(source, kind)
        save_report(report, stem, result, (shown.data, *targets[:2]), shown.axes, source.sizes)
        for target in targets:
            if isinstance(target, np.memmap):
                target.flush()
        del targets, target
        record.write_text(record_text(result.fit, result.findings, about), "utf-8")


def _in_order(image: ImageFile, kind: str) -> ImageFile:
    """With its axes as the format wants them; OME-Zarr has no colour axis besides C."""
    data, axes = image.data, image.axes
    order = "TCSZYX" if kind == "zarr" else "".join(a for a in axes if a in "TCZ") + "YXS"
    wanted = "".join(axis for axis in order if axis in axes)
    if wanted != axes or (kind == "zarr" and "S" in axes):
        if not hasattr(data, "transpose"):
            import dask.array as da

            data = da.from_array(data, name=False)
        data = data[tuple(0 if axis == IGNORED else slice(None) for axis in axes)]
        data = data.transpose([axes.replace(IGNORED, "").index(axis) for axis in wanted])
    if kind == "zarr" and "CS" in wanted:
        at = wanted.index("C")
        data = data.reshape(
            *data.shape[:at], math.prod(data.shape[at : at + 2]), *data.shape[at + 2 :]
        )
        wanted = wanted.replace("S", "")
    return replace(image, data=data, axes=wanted.replace("S", "C") if kind == "zarr" else wanted)


def _create(path: Path, image: ImageFile, kind: str) -> Any:
    if kind == "zarr":
        from napari_myopic.files.ome_zarr import create_zarr

        return create_zarr(path, image)
    tags: dict[str, Any] = {"axes": image.axes, "Creator": f"napari-myopic {__version__}"}
    for axis, size in image.sizes.items():
        if axis in "ZYXT":
            name, unit = ("TimeIncrement", "s") if axis == "T" else (f"PhysicalSize{axis}", "µm")
            tags |= {name: size, f"{name}Unit": unit}
    count = image.data.shape[image.axes.index("C")] if "C" in image.axes else 1
    channel: dict[str, Any] = {}
    if len(image.channel_names) == count and all(image.channel_names):
        channel["Name"] = [_NOT_XML.sub(" ", name) for name in image.channel_names]
    if len(image.optics) == count and all(optics and optics.wavelength for optics in image.optics):
        channel["EmissionWavelength"] = [
            round(1000 * (o.wavelength or 0), 6) for o in image.optics if o
        ]
        channel["EmissionWavelengthUnit"] = ["nm"] * count
    resolution: dict[str, Any] = {}
    if {"X", "Y"} <= image.sizes.keys():  # For readers that ignore OME's tags.
        per_cm = tuple(1e4 / image.sizes[axis] for axis in "XY")
        resolution = {"resolution": per_cm, "resolutionunit": "CENTIMETER"}
    return tifffile.memmap(
        path,
        shape=image.data.shape,
        dtype="float32",
        ome=True,
        bigtiff=4 * math.prod(image.data.shape) > 2**32 - 2**26,
        photometric="rgb" if "S" in image.axes else "minisblack",
        metadata=tags | ({"Channel": channel} if channel else {}),
        **resolution,
    )


def _store(arrays: list[Any], targets: list[Any], kind: str) -> Steps[None]:
    """Lazy tiles go in batches, which bounds memory and gives progress on any scheduler."""
    if isinstance(arrays[0], np.ndarray):
        for array, target in zip(arrays, targets, strict=True):
            yield Progress("Writing", 0.5)
            target[...] = array
        return
    import dask
    from dask.array.core import slices_from_chunks

    places = slices_from_chunks(arrays[0].chunks)
    blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
    batch = 4 * _thread_count()
    for start in range(0, len(places), batch):
        yield Progress("Restoring and writing", start / len(places))
        numbers = range(start, min(start + batch, len(places)))
        jobs = [
            (target, places[n], each[n])
            for n in numbers
            for target, each in zip(targets, blocks, strict=True)
        ]
        if kind == "zarr":  # Workers write chunks themselves; a TIFF has one writer, this process.
            dask.compute(*(dask.delayed(_put, pure=False)(*job) for job in jobs))
        else:
            for (target, place, _), values in zip(
                jobs, dask.compute(*(job[2] for job in jobs)), strict=True
            ):
                target[place] = values


def _put(target: Any, place: tuple[slice, ...], values: np.ndarray) -> None:
    target[place] = values


def _thread_count() -> int:
    from dask.base import get_scheduler

    client: Any = getattr(get_scheduler(), "__self__", None)
    return (
        max(sum(client.nthreads().values()), 1)
        if hasattr(client, "nthreads")
        else os.cpu_count() or 1
    )
