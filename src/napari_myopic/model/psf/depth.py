"""What the pupil families share when their PSF changes with depth.

Such a family's values also hold "sample_index"; "first_depth", of the stack's first plane;
"depth_step", from one plane to the next, which is negative if the last plane is at the coverslip;
and "depth", at which the PSF is taken. Depths are the stage's, in micrometres.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from napari_myopic.model.mismatch import MOST_SINE, Mismatch, stage_phase
from napari_myopic.model.priors import LogNormal, Normal, Priors, Values
from napari_myopic.model.psf.base import Field
from napari_myopic.model.pupil import Lattice

INDEX_ERROR = 0.01
"""Of a specimen's stated index. Mounting media vary so much as they set, and cells more."""
LEAST_CHANGE = 0.05
"""In waves rms across a stack. With less, one PSF serves: each end keeps 97% of its peak."""
CHANGE_PER_LAYER = 0.2
"""In waves rms, between the depths at which a PSF is drawn."""
MOST_LAYERS = 6
"""A bound on the time."""
EXTRA_ZONES = 160
"""Enough for some 50 micrometres of water under oil."""
TAIL = 8
"""In axial diffraction widths: how far a confocal PSF is followed along z."""
STEPS = (0.04, 0.015, 1.0)
"""Of a lattice over `shapes`."""


@dataclass(frozen=True)
class Unknowns:
    """What is fitted of a stack's place in its specimen, with one end taken for the coverslip's."""

    field: Field
    sample_index: float
    direction: int
    """1 if depth grows with the plane's number, and -1 if it falls."""

    @property
    def _thickness(self) -> float:
        return (self.field.shape[0] - 1) * self.field.spacing[0]

    @property
    def priors(self) -> Priors:
        """Most stacks start near the coverslip. Some start inside it, and a few far from it."""
        offset = LogNormal(self._thickness / 4 + 1, 1)
        return {"sample_index": Normal(self.sample_index, INDEX_ERROR), "depth_offset": offset}

    def named(self, sampled: Values) -> Values:
        named, step = dict(sampled), self.direction * self.field.spacing[0]
        top = named.pop("depth_offset") - self._thickness / 4
        named["first_depth"] = top + self._thickness * (self.direction < 0)
        named["depth_step"] = np.full_like(top, step)
        return at_plane(named, (self.field.shape[0] - 1) / 2)


def at_plane(values: Values, plane: float) -> Values:
    return values | {"depth": values["first_depth"] + plane * values["depth_step"]}


def from_the_other_end(values: Values, planes: int) -> Values:
    """The same depths, with the stack's planes in the opposite order."""
    last = at_plane(values, planes - 1)["depth"]
    return values | {"first_depth": last, "depth_step": -values["depth_step"]}


def with_more_planes(values: Values, before: int, after: int) -> Values:
    """Or with fewer, at the end that is far from the coverslip."""
    added = (after - before) * np.maximum(-values["depth_step"], 0)
    return at_plane(values | {"first_depth": values["first_depth"] + added}, (after - 1) / 2)


def deeper(values: Values, distance: float) -> Values:
    return values | {name: values[name] + distance for name in ("first_depth", "depth")}


def usable_aperture(values: Values) -> np.ndarray:
    aperture = values["numerical_aperture"]
    return np.minimum(aperture, MOST_SINE * values.get("sample_index", np.inf))


def shapes(values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `mismatch_at`. There is no aberration within the coverslip."""
    aperture, index = usable_aperture(values), values["immersion_index"]
    depth = stage_phase(np.maximum(values["depth"], 0), aperture, values["wavelength"], index)
    return aperture / index, values["sample_index"] / index, np.sqrt(depth)


@lru_cache(maxsize=1024)
def mismatch_at(sine: float, ratio: float, root_of_depth: float) -> Mismatch:
    """By the root, since the PSF changes ever more slowly with depth."""
    return Mismatch(min(sine, MOST_SINE * ratio), ratio, root_of_depth**2)


_ELONGATION = Lattice(lambda *shape: np.array(mismatch_at(*shape).elongation), STEPS)


def along_z(planes: np.ndarray, values: Values) -> np.ndarray:
    """A batch of a pupil's planes, whose defocus runs into the specimen, in the stack's order."""
    return planes[..., ::-1] if values.get("depth_step", [1])[0] < 0 else planes


def elongation(values: Values) -> np.ndarray | float:
    """The axial width over that with no mismatch."""
    return _ELONGATION(*shapes(values)) if "depth" in values else 1.0


def layer_count(values: Values, planes: int) -> int:
    """At how many depths the PSF of so many `planes` must be drawn. `values` are a batch of one."""
    ends = (shapes(at_plane(values, plane)) for plane in (0, planes - 1))
    first, last = (mismatch_at(*(float(part[0]) for part in end)).waves for end in ends)
    if (change := abs(last - first)) < LEAST_CHANGE:
        return 1
    return min(math.ceil(change / CHANGE_PER_LAYER) + 1, MOST_LAYERS)
