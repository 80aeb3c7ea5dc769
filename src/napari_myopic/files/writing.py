"""Write a result's images, report and record, or a figure: each whole or not at all."""

import math
import shutil
import threading
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files import atomic
from napari_myopic.files.fit_file import how_it_was_made, record_text
from napari_myopic.files.image_file import ImageFile, known_sizes
from napari_myopic.files.saving import (
    SUFFIXES,
    Scaling,
    colour_channels,
    in_order,
    store,
    store_as_16_bit,
)
from napari_myopic.judge.methods import methods_text
from napari_myopic.judge.verdict import (
    MOST_CHANNELS,
    axial_note,
    details,
    overall,
    sampling,
    verdict_rows,
)
from napari_myopic.options import Options
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.runtime.progress import checkpoint, uncounted

ROLES = ("restored", "std", "psf")

_DRAWING = threading.Lock()
"""matplotlib is not thread-safe, and a folder's files are restored side by side."""


@dataclass(frozen=True)
class Destination:
    folder: Path
    stem: str
    kind: str = "tiff"
    bits: int = 32
    """Of the restored image. The std and the PSF stay float32."""

    def paths(self, folder: Path | None = None) -> list[Path]:
        """The three images, the report and the record."""
        names = [f"_{role}{SUFFIXES[self.kind]}" for role in ROLES] + ["_report.png", ".json"]
        return [(folder or self.folder) / f"{self.stem}{name}" for name in names]

    def check_space(self, shape: Sequence[int]) -> None:
        """For two float32 images, and a 16-bit copy of one. Noise hardly compresses."""
        atomic.check_space(self.folder, math.prod(shape) * (8 if self.bits == 32 else 10))


def write_outputs(
    result: Restoration,
    source: ImageFile,
    options: Options,
    target: Destination,
    about: Mapping[str, Any],
    has_data: bool = True,
) -> Scaling | None:
    """Replaces any earlier outputs there: the caller asks first. `about` goes in the record, and
    may bring its own "methods". Unless it `has_data`, `source` only describes the image."""
    from napari_myopic.plots.report import save_report  # matplotlib is slow to import

    target.check_space(result.image.shape)
    kind, scaling = target.kind, None
    if len(source.channels) > source.count("C"):  # In a file, a channel's colours are one channel.
        source = replace(source, channels=source.channels[::3])
    marked = source if result.is_unchanged else source.as_restored()
    images = [in_order(replace(marked, data=data), kind) for data in (result.image, result.std)]
    sizes = _sizes(source, options)
    rows = verdict_rows(result, sizes)
    said = _summary(result, source, options, sizes, rows, about.get("methods"))
    verdict = overall(state for state, _ in rows)
    about = {**about, "restoration": how_it_was_made(result, options, verdict)}
    if has_data and result.origin is not None:
        with uncounted():  # Of the whole image, also if only a region was restored.
            digests = replace(source, data=result.origin.unchanged_data, coarser=()).digests()
        about["data"] = {**about.get("data", {}), "digests": digests}
    with atomic.staged(target.folder, target.stem) as staging:
        restored, std, psf, report, record = target.paths(staging)
        with uncounted():
            store([psf], [in_order(_psf(result, source), kind)], kind)
        # The range that 16 bits must hold is known only once every tile is restored.
        floats = restored if target.bits == 32 else staging / "floats" / restored.name
        floats.parent.mkdir(exist_ok=True)
        written = store([floats, std], images, kind)
        if floats != restored:
            noise = min((c.noise_std for c in result.fit.channels if c.noise_std), default=0)
            scaling = store_as_16_bit(restored, replace(images[0], data=written[0]), kind, noise)
            about, said = {**about, "scaling": asdict(scaling)}, [scaling.sentence, *said]
        checkpoint("Drawing the report")
        shown = in_order(source, kind)
        arrays = shown.data if has_data else None, *written
        with _DRAWING:
            save_report(report, target.stem, result, arrays, shown.axes, sizes.get("X"), said)
        shutil.rmtree(staging / "floats", ignore_errors=True)
        text = record_text(result.fit, result.findings, {**about, "methods": said[-1]})
        record.write_text(text, "utf-8")
    return scaling


def _sizes(source: ImageFile, options: Options) -> dict[str, float]:
    sizes = source.sizes if options.spacing else known_sizes(source.sizes)
    return {axis: size for axis, size in sizes.items() if axis in source.axes}


def _summary(
    result: Restoration,
    source: ImageFile,
    options: Options,
    sizes: Mapping[str, float],
    rows: list[tuple[str, str]],
    methods: str | None,
) -> list[str]:
    """Paragraphs for the report. The last is the methods'."""
    names = [c.name for c in source.channels] if len(source.channels) == len(rows) else []
    labels = [name or f"Channel {n}" for n, name in enumerate(names or [""] * len(rows))]
    heads = labels[:MOST_CHANNELS] if len(rows) > 1 else ["Verdict"]
    said = [f"{head}: {', '.join(filter(None, rows[n]))}" for n, head in enumerate(heads)]
    said += [sampling(result.fit, sizes, () if source.is_xz else source.optics), axial_note(result)]
    said += details(result.fit, sizes, labels)
    return [*said, methods or methods_text(result, options, sizes, names)]


def _psf(result: Restoration, source: ImageFile) -> ImageFile:
    """With the image's own order of axes. Colours count as channels."""
    channels = colour_channels(source, most=3) if "S" in source.axes else source.channels
    data, axes = result.psf.astype(np.float32), result.psf_axes
    psf = replace(source, data=data, coarser=(), axes=axes, channels=channels, origin={})
    return psf.ordered(source.axes if "C" in source.axes else source.axes.replace("S", "C"))


def figure_paths(name: str) -> list[Path]:
    """From a name with either suffix, or none."""
    path = Path(name)
    stem = path.stem if path.suffix.lower() in (".png", ".pdf") else path.name
    return [path.with_name(f"{stem}.{kind}") for kind in ("png", "pdf")]


def save_figure(figure: Any, paths: list[Path]) -> None:
    """Replaces them: the caller asks first."""
    from matplotlib import rc_context  # It is slow to import.

    # Journals ask for TrueType fonts.
    with atomic.staged(paths[0].parent, paths[0].name) as staging, rc_context({"pdf.fonttype": 42}):
        for path in paths:
            figure.savefig(staging / path.name, dpi="figure")
