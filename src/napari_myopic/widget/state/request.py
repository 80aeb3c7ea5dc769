"""Everything about one run, frozen on the main thread before the worker starts."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from napari.layers import Image

import napari_myopic
from napari_myopic.choices.suitability import common_start
from napari_myopic.files.image_file import ImageFile
from napari_myopic.findings import Finding
from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.judge.methods import methods_text
from napari_myopic.model.frequencies import Box
from napari_myopic.model.optics import Optics
from napari_myopic.model.psf.base import FAMILIES, PSFModel, arguments_of
from napari_myopic.options import Options
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.widget.layers.source import Guess


@dataclass(frozen=True, eq=False)
class Request:
    layers: tuple[Image, ...]
    """One, or the channels of one image."""
    data: Any
    """With a leading axis for the layers, if there are several."""
    about: Guess
    options: Options
    notes: tuple[Finding, ...] = ()
    expressions: Mapping[str, str] = field(default_factory=dict)
    """Python for the options that have no literal."""
    settings: Mapping[str, str] = field(default_factory=dict)
    """In a word or two each, to name the layers by."""
    region: Box | None = None
    """Of the layers, if only a part of them is restored."""
    is_preview: bool = False
    known_fit: ImageFit | None = None
    """What `options` gave when they were last run."""

    @property
    def is_stacked(self) -> bool:
        return len(self.layers) > 1

    @property
    def layer_axes(self) -> str:
        return self.about.axes[self.is_stacked :]

    @property
    def name(self) -> str:
        """What the layers' names have in common."""
        start = common_start([layer.name for layer in self.layers])
        return start.removesuffix(" channel") or self.layers[0].name

    @property
    def channel_names(self) -> list[str]:
        if not self.is_stacked:
            return [c.name or f"channel {n}" for n, c in enumerate(self.about.channels)]
        return [x.name.removeprefix(f"{self.name} ") or x.name for x in self.layers]

    @property
    def fit_names(self) -> list[str]:
        """The channels' own names, without that of their image."""
        return self.channel_names if self.is_stacked else [c.name for c in self.about.channels]

    @property
    def fit_settings(self) -> tuple[Any, ...]:
        """Two requests in which these are equal differ only in how they restore."""
        prior = "smooth" if self.options.is_sharp else self.options.prior
        others = {n: v for n, v in self.settings.items() if n not in ("prior", "strength")}
        return self.layers, self.expressions.get("psf"), prior, others

    def part(self, array: Any, number: int) -> Any:
        """What belongs to one of the layers."""
        return array[number] if self.is_stacked else array

    @property
    def box(self) -> Box | None:
        """`region`, of `data`."""
        if self.region is None or not self.is_stacked:
            return self.region
        return (slice(0, len(self.layers)), *self.region)

    @property
    def corner(self) -> list[int] | None:
        """Where the region starts in the layers."""
        return [span.start for span in self.region[: self.layers[0].ndim]] if self.region else None

    @property
    def source(self) -> ImageFile:
        """The part of the data that is restored, in its place."""
        image = ImageFile.of(self.data, self.about)
        return image.cropped(dict(zip(image.axes, self.box, strict=True))) if self.box else image

    @property
    def named_image(self) -> ImageFile:
        """The whole, with its channels under the names that a fit of it holds."""
        pairs = zip(self.about.channels, self.fit_names, strict=True)
        channels = tuple(replace(channel, name=name) for channel, name in pairs)
        return ImageFile.of(self.data, replace(self.about, channels=channels))

    def with_one_fit(self, fit: ChannelFit) -> "Request":
        """For every channel."""
        count = len(self.about.channels)
        whole = ImageFit((fit,) * count, (count,) if set("CS") & set(self.about.axes) else ())
        options = replace(self.options, fit=whole, psf=None, optics=None, fit_each_time=False)
        return replace(self, options=options, expressions={}, known_fit=None)

    def python_call(self) -> str:
        """Code that repeats the run in napari's console."""
        given = {each.name: getattr(self.options, each.name) for each in fields(Options)}
        changed = (name for name in given if given[name] != getattr(Options, name))
        arguments = {name: self.expressions.get(name) or _literal(given[name]) for name in changed}
        image = ", ".join(map(layer_data_expression, self.layers))
        lines = [f"np.stack([{image}])" if self.is_stacked else image]
        lines += [f"{name}={text}" for name, text in arguments.items()]
        body = "".join(f"    {line},\n" for line in lines)
        spans = ", ".join(f"{span.start}:{span.stop}" for span in self.box or ())
        imports = _imports(" ".join(["deconvolve()", *arguments.values()]))
        imports = f"import numpy as np\n{imports}" if self.is_stacked else imports
        cut = f"region = result.image[{spans}]\n" if spans and not self.is_preview else ""
        return f"{imports}\n\nresult = deconvolve(\n{body})\n{cut}"


def _imports(code: str) -> str:
    """Of what `code` calls. A PSF model that is not public comes from its own module."""
    public = [name for name in napari_myopic.__all__ if re.search(rf"\b{name}\(", code)]
    models = (family.model_type for family in FAMILIES.values())
    used = (m for m in models if f"{m.__name__}(" in code and m.__name__ not in public)
    others = [f"\nfrom {model.__module__} import {model.__name__}" for model in used]
    return f"from napari_myopic import {', '.join(public)}" + "".join(others)


@dataclass(frozen=True)
class Match:
    """How the data's contrast limits and the result's go together."""

    gain: float = 1.0
    offset: float = 0.0
    black: float = -math.inf
    """The result's darkest real level. A lower limit would make its background grey."""

    def to_result(self, limits: Sequence[float]) -> list[float]:
        low, high = (self.gain * limit + self.offset for limit in limits)
        return [max(low, self.black) if high > self.black else low, high]

    def to_data(self, limits: Sequence[float]) -> list[float]:
        return [(limit - self.offset) / self.gain for limit in limits]


@dataclass(frozen=True)
class Saved:
    """Of a run that was opened from its files."""

    methods: str
    about: Mapping[str, Any]
    """What its record says of its source and its settings."""
    has_data: bool


@dataclass(frozen=True, eq=False)
class Run:
    """A finished request, and the layers that show it."""

    request: Request
    result: Restoration
    layers: Mapping[str, tuple[Image, ...]]
    """By role, one for each of the request's."""
    label: str
    """The settings that tell it from other runs of the same image, if any."""
    matches: Sequence[Match]
    """One for each of the request's layers."""
    saved: Saved | None = None

    @property
    def has_data(self) -> bool:
        """If not, the request's layers only stand in for the data's place and look."""
        return self.saved is None or self.saved.has_data

    @property
    def channel_names(self) -> list[str]:
        """One for each of the fit's channels, of which each colour is one."""
        names, count = self.request.channel_names, len(self.result.fit.first_time)
        return names if len(names) == count else [f"channel {n}" for n in range(count)]

    def methods(self) -> str:
        request, sizes = self.request, self.request.about.sizes
        if self.saved is not None and self.saved.methods:
            return self.saved.methods
        return methods_text(self.result, request.options, sizes, request.channel_names)

    @property
    def is_preview(self) -> bool:
        return self.request.is_preview

    @property
    def restored(self) -> tuple[Image, ...]:
        return self.layers["preview" if self.is_preview else "restored"]

    @property
    def shown_channels(self) -> list[int]:
        """The places of the restored layers that are visible, or of all if none is."""
        shown = [number for number, layer in enumerate(self.restored) if layer.visible]
        return shown or list(range(len(self.restored)))

    @property
    def outputs(self) -> list[Image]:
        return [layer for each in self.layers.values() for layer in each]


def fit_expression(layer: Image) -> str:
    return f"viewer.layers[{layer.name!r}].metadata['fit']"


def layer_data_expression(layer: Image) -> str:
    return f"viewer.layers[{layer.name!r}].data" + ("[0]" if layer.multiscale else "")


def _literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, Optics | PSFModel):
        given = (f"{name}={v!r}" for name, v in arguments_of(value).items() if v is not None)
        return f"{type(value).__name__}({', '.join(given)})"
    return repr(value)
