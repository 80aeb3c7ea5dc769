"""Read Nikon ND2."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_frames, opened

_AIRY_DIAMETER = 1.22
"""In wavelengths over the numerical aperture."""


def read(path: Path) -> list[ImageFile]:
    with nd2.ND2File(path) as file:
        channels, voxel = file.metadata.channels or [], file.voxel_size()
        calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
        sizes = {axis: abs(voxel[n]) for n, axis in enumerate("XYZ") if calibrated[n]}
        for loop in file.experiment:
            if loop.type == "TimeLoop" and loop.parameters.periodMs > 0:
                sizes["T"] = loop.parameters.periodMs / 1000
        axes, times = "".join(file.sizes), _times(file) if "T" in file.sizes else []
        loops = file.shape[: len(axes.rstrip("CYXS"))]
        data = by_frames(partial(_frame, path, loops), file.shape, len(loops), file.dtype)
        image = ImageFile(axes, sizes, tuple(map(_channel, channels)), data=data)
        present = (np.arange(np.prod(loops)) < file.attributes.sequenceCount).reshape(loops)
    images = list(image.acquired(present, "PU", {a: image.count(a) for a in "TZ"}))
    if len(images) != len(times):
        return images
    return [replace(own, times=t[: own.count("T")]) for own, t in zip(images, times, strict=True)]


def _times(file: Any) -> list[tuple[float, ...]]:
    """For each position."""
    starts: dict[int, dict[int, float]] = defaultdict(dict)
    for event in file.events():
        if np.isfinite([event.get("T Index", np.nan), event.get("Time [s]", np.nan)]).all():
            starts[event.get("P Index", 0)].setdefault(event["T Index"], event["Time [s]"])
    return [tuple(own.values()) for own in starts.values()]


def _channel(described: Any) -> Channel:
    scope, own = described.microscope, described.channel
    emission = tags.micrometres(own.emissionLambdaNm, "nm")
    aperture = scope.objectiveNumericalAperture
    pinhole = None
    if scope.pinholeDiameterUm and scope.objectiveMagnification and emission and aperture:
        # Nikon's pinholes lie in the objective's own image plane.
        airy = _AIRY_DIAMETER * emission / aperture * scope.objectiveMagnification
        pinhole = scope.pinholeDiameterUm / airy
    optics = tags.stated_optics(
        tags.modality_of(*scope.modalityFlags) or ("confocal" if pinhole else None),
        numerical_aperture=aperture,
        wavelength=emission,
        immersion_index=scope.immersionRefractiveIndex,
        excitation_wavelength=tags.micrometres(own.excitationLambdaNm, "nm"),
        pinhole=pinhole,
    )
    return Channel(own.name, tags.hex_colour(own.color[:3]), optics)


def _frame(path: Path, loops: tuple[int, ...], index: tuple[int, ...]) -> np.ndarray:
    with opened(nd2.ND2File, path) as file:
        # A copy, since the frame is a view of the open file.
        return np.array(file.read_frame(int(np.ravel_multi_index(index, loops)) if loops else 0))
