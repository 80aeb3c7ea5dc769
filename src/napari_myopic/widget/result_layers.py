"""The data and the look of each layer that shows a result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.files.acquisition import Acquisition
from napari_myopic.files.fit_file import estimates
from napari_myopic.files.image_file import ImageFile
from napari_myopic.judge.sentences import sentences
from napari_myopic.layout import Layout
from napari_myopic.pipeline.restoration import stacked_psf
from napari_myopic.pipeline.result import Fit
from napari_myopic.widget import layers
from napari_myopic.widget.source import ABOUT, WHOLE, Described, fingerprint
from napari_myopic.widget.work import Finished

Planned = tuple[str, int, Any, dict[str, Any]]
"""A role, the number of the source, and a layer's data and keywords."""


def planned(finished: Finished, label: str, viewer: Any) -> Iterator[Planned]:
    """From the bottom of the layer list up. Each PSF's place depends on those added before it."""
    request, result = finished.request, finished.result
    shared = {
        "fit": Fit(result.fit),
        "estimates": estimates(result.fit),
        "warnings": sentences(result.findings),
    }
    roles = {"PSF": _psf, "restored": _restored, "std": _std}
    for role, make in ({"preview": _restored} if request.is_preview else roles).items():
        for number, source in enumerate(request.layers):
            data, settings = make(finished, number, viewer)
            own = result.fit.first_time[number] if request.is_stacked else None
            is_unchanged = role == "restored" and (own.unchanged if own else result.is_unchanged)
            # napari shortens a name in its middle, so what tells it apart stands at its ends.
            name = (
                f"{label}: " * bool(label)
                + f"{source.name} {'unchanged' if is_unchanged else role}"
            )
            about = _about(finished, number)
            is_restored = role != "PSF" and not is_unchanged
            marked = tuple(replace(c, is_restored=is_restored) for c in about.channels)
            described = Described(replace(about, channels=marked), name, fingerprint(data))
            metadata = {
                layers.ROLE: role,
                ABOUT: described,
                **shared,
                **settings.pop("metadata", {}),
            }
            if request.layer_axes.isalpha() and source.axis_labels[-1].lstrip("-").isdecimal():
                settings["axis_labels"] = tuple(request.layer_axes.lower())[: source.ndim]
            yield (
                role,
                number,
                data,
                {"name": name, "rgb": source.rgb, "metadata": metadata} | settings,
            )


def _about(finished: Finished, number: int) -> Acquisition:
    request = finished.request
    about = ImageFile.of(None, request.about).about
    channels = about.channels[number : number + 1] if request.is_stacked else about.channels
    return replace(about, axes=request.layer_axes, channels=channels)


def _restored(finished: Finished, number: int, viewer: Any) -> tuple[Any, dict[str, Any]]:
    """Under the data's own contrast, so that a look from one to the other is fair."""
    request, levels = finished.request, finished.levels[number]
    source, (gain, offset) = request.layers[number], levels.match
    look = {
        "colormap": source.colormap,
        "gamma": source.gamma,
        "contrast_limits": [gain * limit + offset for limit in source.contrast_limits],
        "span": levels.span,
        "blending": layers.ADDING if number else layers.COVERING,
        "visible": True,
    }
    return request.part(finished.result.image, number), layers.placement(
        source, request.corner
    ) | look


def _std(finished: Finished, number: int, viewer: Any) -> tuple[Any, dict[str, Any]]:
    source, levels = finished.request.layers[number], finished.levels[number]
    std = finished.request.part(finished.result.std, number)
    look = {
        "colormap": "magma",
        "contrast_limits": (0, max(levels.std_top, 1e-30)),
        "span": levels.std_span,
        "blending": layers.COVERING,
        "visible": False,
    }
    return std[..., :3] if source.rgb else std, layers.placement(
        source, finished.request.corner
    ) | look


def _psf(finished: Finished, number: int, viewer: Any) -> tuple[Any, dict[str, Any]]:
    request, result = finished.request, finished.result
    source, wanted = request.layers[number], request.layer_axes
    assert result.origin is not None
    (psf, axes), middle = stacked_psf(result.fit, result.origin.layout, by_depth=True), result.psf
    if request.is_stacked:
        psf, middle = (each.take(number, axes.index("C")) for each in (psf, middle))
        axes = axes.replace("C", "")
    whole = ImageFile.of(
        middle.astype(np.float32), replace(_about(finished, number), axes=axes, origin={})
    )
    if "C" in axes:
        layout, at = Layout.of(request.data.shape, wanted), axes.index("C")
        sides = {
            a: min(layout.size(a), 3) if a == "S" else layout.size(a) for a in "CS" if a in wanted
        }
        psf = psf.reshape(*psf.shape[:at], *sides.values(), *psf.shape[at + 1 :])
        axes = axes.replace("C", "".join(sides))
    psf = psf.transpose([axes.index(axis) for axis in wanted if axis in axes])
    psf = psf[tuple(slice(None) if axis in axes else None for axis in wanted)]
    data, look = layers.beside(viewer, source, wanted, psf, axes, len(request.layers))
    colormap = source.colormap if request.is_stacked else "magma"
    return data, look | {"colormap": colormap, "visible": True, "metadata": {WHOLE: whole}}
