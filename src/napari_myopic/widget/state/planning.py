"""From the model to the requests that the worker is given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image

from napari_myopic.choices.suitability import places_of
from napari_myopic.choices.to_options import Stated
from napari_myopic.files.image_file import calibration
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.layout import Layout, as_array
from napari_myopic.model.alignment import Alignment
from napari_myopic.model.optics import Optics
from napari_myopic.options import Options
from napari_myopic.pipeline import budget
from napari_myopic.widget.layers.placing import Layers, finest, is_output
from napari_myopic.widget.layers.source import ABOUT, Guess, shown_channel
from napari_myopic.widget.state.beads import IN_USE, BeadRequest, bead_requests
from napari_myopic.widget.state.knowledge import Knowledge
from napari_myopic.widget.state.model import (
    FROM_ALL,
    FROM_BEADS,
    FROM_FIRST_CHANNEL,
    DockModel,
    KeptFit,
)
from napari_myopic.widget.state.request import Request

_WORDS = {FROM_ALL: "pooled fit", FROM_FIRST_CHANNEL: "one fit"}


class Unanswered(ValueError):
    """The first view's question about the axes stands in the way of a run."""


def requests_for(model: DockModel, knowledge: Knowledge, viewer: Any) -> list[Request]:
    """One for each chosen image. Raises ValueError or TypeError for what must be corrected."""
    if not model.source:
        raise _nothing_to_run(viewer.layers.selection.active)
    if knowledge.in_doubt(model.source):
        raise Unanswered("First say above what the image is. The work then starts.")
    is_for_one = isinstance(model.psf_from, KeptFit) and len(model.psf_from.fit.first_time) == 1
    images = [(layer,) for layer in model.source] if is_for_one else knowledge.images(model.source)
    return [_request(layers, model, knowledge, viewer) for layers in images]


def _request(layers: Layers, model: DockModel, knowledge: Knowledge, viewer: Any) -> Request:
    request, origin = _of_layers(layers, knowledge.about_all(layers)), model.psf_from
    sizes, axes = request.about.sizes, request.about.axes
    choices = model.choices(calibration(sizes, axes, bool(model.planewise))[0] is not None)
    beads = _beads_for(request, model, knowledge) if origin == FROM_BEADS else []
    choices = replace(
        choices, psf=[b.beads for b in beads] or choices.psf, stated=Stated(sizes=sizes)
    )
    if len(request.fit_names) < 2:
        choices = replace(choices, align=None)
    elif isinstance(align := choices.align, Alignment):
        # The layers' names may pair the channels, but only a file's are reason to refuse the beads.
        is_named = all(channel.name for channel in knowledge.about_all(layers).channels)
        if not is_named and places_of(request.fit_names, align.names) is None:
            choices = replace(choices, align=replace(align, names=()))
    options, notes = choices.options_for(request.named_image)

    expressions: dict[str, str] = {}
    if isinstance(origin, KeptFit):
        # With its channels in another order, only the result's own layer will hold it.
        text = origin.expression(viewer) if options.fit is origin.fit else ""
        expressions, words = {"fit": text} if text else {}, "reused fit"
    elif beads:
        psfs = options.psf if len(beads) > 1 else [options.psf]
        text = ", ".join(map(BeadRequest.expression, beads, psfs))
        expressions, words = {"psf": f"[{text}]" if len(beads) > 1 else text}, _bead_words(beads)
    else:
        family = "" if model.family == "auto" else model.family
        parts = _WORDS.get(origin), family, *model.bounds.values()
        words = " ".join(filter(None, parts)) or "estimated PSF"
    options = replace(options, lazy=_laziness(layers, request.data))
    request = replace(request, options=options, notes=notes, expressions=expressions)
    return replace(request, settings=_settings(request, words))


def _of_layers(layers: Layers, about: Guess) -> Request:
    arrays = [as_array(finest(layer)) for layer in layers]
    Layout.of(arrays[0].shape, about.axes)
    if len(about.channels) == len(layers):
        about = replace(about, channels=tuple(map(shown_channel, layers, about.channels)))
    if len(layers) == 1:
        return Request(layers, arrays[0], about, Options())
    data = da.stack([as_dask(array, about.axes) for array in arrays])
    return Request(layers, data, replace(about, axes=f"C{about.axes}"), Options())


def _beads_for(request: Request, model: DockModel, knowledge: Knowledge) -> list[BeadRequest]:
    if set(request.layers) & set(model.beads):
        raise ValueError(
            "The bead layer is the image itself. Open an image of beads, and choose it."
        )
    beads = bead_requests(model.beads, request.layers, model, knowledge)
    count = len(request.fit_names)
    # One PSF may serve every channel, unless it is one channel's own.
    is_one_of_several = len(beads[0].layer.metadata.get("set", ())) > 1
    if len(beads) != count and (len(beads) > 1 or is_one_of_several):
        raise ValueError(
            f"There are PSFs for {len(beads)} channel(s), and {count} to restore. Select the same "
            "channels under Image and under Bead."
        )
    for layer in filter(is_output, model.beads):
        layer.metadata[IN_USE] = True
    return beads


def _bead_words(requests: list[BeadRequest]) -> str:
    first = min(requests, key=lambda each: each.name)
    size = first.beads.diameter or first.beads.channel.bead_removed
    return first.layer.name + (f" less {1000 * size:g} nm" if size else "")


def _nothing_to_run(active: Any) -> Exception:
    if isinstance(active, Image) and is_output(active):
        return ValueError(
            f'"{active.name}" has been deconvolved already. Open the raw image to do that again.'
        )
    if active is None or isinstance(active, Image):
        return ValueError("There is no image to deconvolve. Open one, or try File > Open Sample.")
    return TypeError(
        f'"{active.name}" is a {type(active).__name__} layer, which has no blur to undo. '
        "Select an image layer."
    )


def _laziness(layers: Sequence[Image], data: Any) -> bool | None:
    """A lazy result holds up the window at each new tile, so a file that fits in memory gets none.
    Of the user's own lazy arrays, the cost of reading is unknown."""
    is_cheap = all(ABOUT in x.metadata or isinstance(finest(x), np.ndarray) for x in layers)
    voxels = math.prod(data.shape)
    is_large = not isinstance(data, np.ndarray) and voxels > budget.LAZY_VOXELS
    return False if is_cheap and is_large and budget.has_ample_room(voxels) else None


def sizes_in_words(about: Guess) -> str:
    wanted = [axis for axis in "XYZ" if axis in about.axes]
    if not set(wanted) & set(about.sizes):
        return "pixel size unknown"
    each = (f"{1000 * about.sizes[axis]:.4g}" if axis in about.sizes else "?" for axis in wanted)
    return f"pixels {' x '.join(each)} nm"


def _settings(request: Request, psf: str) -> dict[str, str]:
    """See `Request.settings`."""
    options, about = request.options, request.about
    planes = {None: "planes as found", True: "by plane", False: "as a volume"}
    optics = [vars(known or Optics()) for known in about.optics]

    def listed(name: str, title: str, factor: int = 1) -> str:
        values = (f"{factor * own[name]:.4g}" for own in optics if own[name])
        return f"{title} {' '.join(dict.fromkeys(values)) or 'unknown'}"

    return {
        "prior": str(options.prior),
        "strength": f"strength {options.strength:g}",
        "psf": psf,
        "axes": request.layer_axes,
        "sizes": sizes_in_words(about),
        "modality": optics[0]["modality"] or "any microscope",
        "aperture": listed("numerical_aperture", "NA"),
        "emission": listed("wavelength", "emission", 1000),
        "excitation": listed("excitation_wavelength", "excitation", 1000),
        "index": listed("immersion_index", "index"),
        "specimen": listed("sample_index", "specimen index"),
        "pinhole": listed("pinhole", "pinhole"),
        "colours": f"aligned on {options.align.channels[1].beads} beads"
        if options.align
        else "not aligned",
        "planes": planes[options.planewise],
        "times": "a PSF for each time" if options.fit_each_time else "one PSF",
        "edges": f"{options.boundary} edges",
        "sampler": str(options.sampler),
        "seed": f"seed {options.rng}",
    }
