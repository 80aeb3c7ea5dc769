"""Write a result: its three images, its report and its record."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files import atomic
from napari_myopic.files.fit_file import record_text
from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.saving import SUFFIXES, colour_channels, in_order, store
from napari_myopic.model.steps import Progress, Steps, as_part
from napari_myopic.pipeline.result import Result

ROLES = ("restored", "std", "psf")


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

    images = [in_order(replace(source, data=data), kind) for data in (result.image, result.std)]
    with atomic.staged(folder, stem) as staging:
        *paths, psf_path, report, record = output_paths(staging, stem, kind)
        yield from as_part(store([psf_path], [in_order(_psf(result, source), kind)], kind), 0, 0)
        written = yield from store(paths, images, kind)
        yield Progress("Drawing the report", 1.0)
        shown = in_order(source, kind)
        save_report(report, stem, result, (shown.data, *written), shown.axes, source.sizes)
        record.write_text(record_text(result.fit, result.findings, about), "utf-8")


def _psf(result: Result, source: ImageFile) -> ImageFile:
    """With the image's own order of axes. Colours count as channels."""
    channels = colour_channels(source, most=3) if "S" in source.axes else source.channels
    data, axes = result.psf.astype(np.float32), result._psf_axes
    psf = replace(source, data=data, coarser=(), axes=axes, channels=channels, origin={})
    return psf.ordered(source.axes if "C" in source.axes else source.axes.replace("S", "C"))
