"""The tags that MetaMorph and MetaXpress add to a TIFF or an STK."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_myopic.files.acquisition import UNLABELLED, Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import ImageFile


def with_metaseries(image: ImageFile, tiff: tifffile.TiffFile) -> ImageFile:
    plane = (tiff.metaseries_metadata or {}).get("PlaneInfo", {})
    unit = plane.get("spatial-calibration-state") and plane.get("spatial-calibration-units")
    sizes = {a: tags.micrometres(plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    depth = plane.get("z-position")
    if image.axes == f"{UNLABELLED}YX" and depth is not None:
        later = (tiff.pages[n].aspage().description for n in range(1, len(tiff.pages)))
        found = (re.search(r'id="z-position"[^>]*value="([-\d.]+)"', text) for text in later)
        sizes["Z"] = tags.even_step([depth, *(float(each[1]) for each in found if each)])
    return _described(replace(image, stage_z=depth), sizes, plane)


def with_stk(image: ImageFile, stk: Mapping[str, Any]) -> ImageFile:
    unit = stk.get("SpatialCalibration") and stk.get("CalibrationUnits")
    sizes = {axis: tags.micrometres(stk.get(f"{axis}Calibration"), unit) for axis in "YX"}
    sizes["Z"] = (
        tags.pixel_size(np.ravel(stk.get("ZDistance", 0))[0]) if "Z" in image.axes else None
    )
    properties = {each["name"]: each["value"] for each in stk.get("PlaneProperty", ())}
    wavelengths = np.unique(stk.get("Wavelengths", ()))
    wavelength = wavelengths[0] if len(wavelengths) == 1 else None
    return _described(image, sizes, {"wavelength": wavelength, **properties})


def _described(
    image: ImageFile, sizes: Mapping[str, float | None], plane: Mapping[str, Any]
) -> ImageFile:
    axes = image.axes.replace(UNLABELLED, "Z") if sizes.get("Z") else image.axes
    channels = (channel_of(plane),) if image.count("C") == 1 else image.channels
    return replace(image, axes=axes, sizes=tags.stated(sizes), channels=channels)


def channel_of(plane: Mapping[str, Any]) -> Channel:
    """From a plane's properties."""
    light, disk = str(plane.get("_IllumSetting_") or ""), str(plane.get("IXConfocal Module Disk"))
    optics = tags.stated_optics(
        tags.modality_of(
            "transmitted" if re.match(r"(?i)(TL|BF|trans)(?![a-z])", light) else light,
            {"IN": "spinning disk", "OUT": "widefield"}.get(disk.partition(" ")[0].upper()),
        ),
        numerical_aperture=plane.get("_MagNA_"),
        wavelength=tags.micrometres(plane.get("wavelength"), "nm"),
        immersion_index=plane.get("_MagRI_"),
    )
    return Channel(light, optics=optics)
