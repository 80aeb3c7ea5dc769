"""Turn an image and its options into a checked job: a layout, and a model for each channel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference.choice import Model
from napari_myopic.inference.fit import ImageFit
from napari_myopic.layout import Frame, Layout, as_array, named_axes, spacing_by_axis
from napari_myopic.model.frequencies import Box, whole_of
from napari_myopic.model.optics import Optics, focal_widths
from napari_myopic.model.psf.base import Field, PSFModel, family_of
from napari_myopic.options import Options
from napari_myopic.pipeline.models import models_for, split_by_channel
from napari_myopic.survey.surveyor import Surveyor

FEWEST_PLANES = 5


@dataclass(frozen=True, eq=False)
class Job:
    image: Any
    layout: Layout
    options: Options
    models: list[Model]
    """One for each channel; none when a fit is reused."""
    notes: list[Finding]
    named_axes: str | None = None
    """As the user or the array itself named them, if either did."""
    region: Box | None = None
    """A slice for each axis, if only that part is to be restored, as the whole would be."""
    is_lazy: bool = False

    @cached_property
    def surveyor(self) -> Surveyor:
        return Surveyor(self.image, self.layout, self.options.is_periodic)

    @property
    def box(self) -> Box:
        """What is to be restored."""
        return self.region or whole_of(self.layout.shape)

    @property
    def groups(self) -> list[list[Frame]]:
        """The frames that share the fit of each channel, or of each channel at each time."""
        layout, fit = self.layout, self.options.fit
        is_per_time = self.options.fit_each_time if fit is None else fit.is_per_time
        is_per_time = is_per_time and "T" in layout.axes
        times = [{"T": t} for t in range(layout.size("T"))] if is_per_time else [{}]
        return [layout.frames(time | channel) for time in times for channel in layout.channels]

    @property
    def adapts(self) -> bool:
        """Whether a frame may differ from those that were fitted, as one that has bleached does."""
        return self.options.fit is not None or len(self.groups[0]) > 1

    def about_its_axes(self, fit: ImageFit) -> list[Finding]:
        """A caution if nothing but its shape says that the image is a z-stack."""
        told = self.named_axes, self.options.spacing, self.options.planewise
        if self.layout.blurred != "ZYX" or any(each is not None for each in told):
            return []
        psfs = [channel.posterior.psf for channel in fit.channels if not channel.unchanged]
        return [] if all(psf.is_depth_given for psf in psfs) else [Finding("stack_assumed")]

    @property
    def may_split_planes(self) -> bool:
        """Whether it is a stack, and the user has left open how to restore it."""
        psfs = [model.families[0] for model in self.models if not model.is_automatic]
        is_open = self.options.planewise is None and self.options.fit is None
        has_depth = any(psf.is_depth_given for psf in psfs)
        return is_open and "Z" in self.layout.blurred and not has_depth


def plan(image: Any, options: Options) -> Job:
    """Everything that can be refused without reading a pixel of the image is refused here."""
    axes, image = named_axes(image) if options.axes is None else options.axes, as_array(image)
    layout = Layout.of(image.shape, axes)
    spacing = spacing_by_axis(options.spacing, layout.spatial)
    if options.fit is not None:
        layout = replace(layout, planewise=options.fit.channels[0].grid.ndim == 2)
        _check_reuse(options.fit, layout, spacing)
        _check_same_prior(options.fit, options.prior)
        notes = [Finding("fit_is_2d")] if layout.planewise and layout.size("Z") > 1 else []
        return Job(image, layout, options, [], notes, axes)

    count = len(layout.channels)
    psfs = _per_channel("psf", split_by_channel(options.psf, layout), count)
    optics = _per_channel("optics", options.optics, count)
    for psf, given in zip(psfs, optics, strict=True):
        _check_optics(psf, given)
    is_open = options.planewise is None
    reason = _reason_for_planes(layout, spacing, psfs, optics) if is_open else None
    layout = replace(layout, planewise=bool(options.planewise or reason))
    steps = tuple(spacing.get(axis, 1.0) for axis in layout.blurred)
    grid = Field(layout.frame_shape, steps, calibrated=bool(spacing))
    models, notes = models_for(psfs, optics, layout, grid, options)
    return Job(image, layout, options, models, [reason, *notes] if reason else notes, axes)


def _check_optics(psf: Any, optics: Any) -> None:
    if not isinstance(optics, Optics | None):
        raise TypeError(f"optics must be an Optics(...), or one for each channel, not {optics!r}.")
    if psf is not None and optics is not None:
        raise ValueError("Give either psf or optics: a PSF model takes its optics as arguments.")


def _check_reuse(fit: ImageFit, layout: Layout, spacing: dict[str, float]) -> None:
    grid = fit.channels[0].grid
    if grid.ndim != len(layout.blurred):
        raise ValueError("The fit is of a z-stack, but this image is 2-D. Fit it afresh.")
    wanted = len(layout.channels) * (layout.size("T") if fit.is_per_time else 1)
    if len(fit.channels) != wanted:
        raise ValueError(
            f"The fit holds {len(fit.channels)} channel(s), but this image needs {wanted}. "
            "Check the axes, or fit it afresh."
        )
    if spacing and grid.calibrated:
        steps = tuple(spacing[axis] for axis in layout.blurred)
        if not np.allclose(steps, grid.spacing, rtol=0.01):
            raise ValueError(
                f"The fit was made at a pixel size of {in_nm(grid.spacing)}, but this image has "
                f"{in_nm(steps)}. Fit it afresh."
            )


def in_nm(spacing: Sequence[float]) -> str:
    """In the order x, y, z."""
    return " x ".join(f"{1000 * step:.4g}" for step in reversed(spacing)) + " nm"


def _check_same_prior(fit: ImageFit, prior: str | np.ndarray) -> None:
    """A fit holds its image prior. "smooth" and "sharp" only say how to restore with it."""
    if isinstance(prior, str) and prior in ("smooth", "sharp"):
        return
    for channel in fit.channels:
        own = channel.chains.spectrum.operator if channel.chains else prior
        if not np.array_equal(own, prior):
            raise ValueError(
                "The fit was made with another prior. Leave the prior out, or fit afresh."
            )


def _per_channel(name: str, given: Any, count: int) -> list[Any]:
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"{name} has {len(given)} entries, but the image has {count} channel(s). Give one for "
            "each channel, or a single one for all."
        )
    return list(given)


def _reason_for_planes(
    layout: Layout, spacing: dict[str, float], psfs: Sequence[Any], optics: Sequence[Optics | None]
) -> Finding | None:
    depth = layout.size("Z")
    grid = Field(layout.frame_shape, (1.0,) * len(layout.blurred), calibrated=False)
    families = [family_of(psf, grid) for psf in psfs if isinstance(psf, PSFModel)]
    is_measured = not all(isinstance(psf, PSFModel | None) for psf in psfs)
    if depth == 1 or is_measured or any(psf.is_depth_given for psf in families):
        return None
    if depth < FEWEST_PLANES:
        return Finding("few_planes", {"count": depth})
    if not spacing:
        return None
    known = [*optics, *(psf.optics for psf in families)]
    depths = [focus[1] for given in known if given and (focus := focal_widths(given)) is not None]
    # Without optics: a well-sampled PSF is some nine pixels long, and under 1 µm at high NA.
    coarse = 2 * max(depths) if depths else max(12 * max(spacing["Y"], spacing["X"]), 1.0)
    if spacing["Z"] > coarse:
        return Finding("coarse_planes", {"step": spacing["Z"]})
    return None


def with_planes_settled(job: Job, image: Any) -> Job:
    """Plane by plane, if a stack's planes share no detail. `image` is as the user gave it."""
    if not (job.may_split_planes and _has_unrelated_planes(job)):
        return job
    split = plan(image, replace(job.options, planewise=True))
    notes = [Finding("unrelated_planes"), *split.notes]
    return replace(split, image=job.image, notes=notes, region=job.region, is_lazy=job.is_lazy)


def _has_unrelated_planes(job: Job) -> bool:
    """In every channel that has the signal to tell."""
    is_unrelated = False
    for frames in job.groups[: len(job.layout.channels)]:
        planes = job.surveyor.survey(frames).planes
        if planes.is_related:
            return False
        is_unrelated |= planes.is_unrelated
    return is_unrelated
