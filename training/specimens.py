"""Random specimens on a periodic grid. Lengths are in pixels of the plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage
from scipy.special import expit

from training.draws import log_uniform, sometimes

GRID = (64, 128, 128)


@dataclass(frozen=True)
class Specimens:
    rng: Generator
    aspect: float
    """How many times shorter a round object is in planes than in pixels."""

    @cached_property
    def _squared_frequency(self) -> np.ndarray:
        z, y, x = np.ix_(fft.fftfreq(GRID[0]), fft.fftfreq(GRID[1]), fft.rfftfreq(GRID[2]))
        return ((z / self.aspect) ** 2 + y**2 + x**2).astype(np.float32)

    @cached_property
    def _white_spectrum(self) -> np.ndarray:
        return fft.rfftn(self.rng.standard_normal(GRID, np.float32))

    @cached_property
    def _voxel(self) -> np.ndarray:
        return np.array([self.aspect, 1, 1])

    def _shifted(self, volume: np.ndarray) -> np.ndarray:
        return np.roll(volume, self.rng.integers(0, volume.shape), (0, 1, 2))

    def _field(self, size: float, roughness: float = 6) -> np.ndarray:
        """A Matérn field of std 1. With a `roughness` near 1, it has detail of every size."""
        gain = (1 + np.float32((2 * np.pi * size) ** 2 / roughness) * self._squared_frequency) ** (
            -np.float32(roughness / 2)
        )
        # Shifting the coefficients is cheaper than drawing new ones, and gives as new a field.
        field = fft.irfftn(self._shifted(self._white_spectrum) * gain, GRID)
        field -= field.mean()
        return field / field.std()

    def _relief(self, size: float) -> np.ndarray:
        """A smooth field over the plane, of std 1."""
        relief = ndimage.gaussian_filter(self.rng.standard_normal(GRID[1:]), size, mode="wrap")
        return ((relief - relief.mean()) / relief.std()).astype(np.float32)

    def _deposited(self, places: np.ndarray, light: np.ndarray) -> np.ndarray:
        """Each of `places` (count, 3) gives its `light` to one of the voxels around it."""
        nearby = np.floor(places / self._voxel + self.rng.random(places.shape)).astype(int) % GRID
        volume = np.zeros(GRID, np.float32)
        np.add.at(volume, tuple(nearby.T), light.astype(np.float32))
        return volume

    def _widened(self, volume: np.ndarray, radius: float, is_hollow: bool = False) -> np.ndarray:
        """With a ball, or a spherical shell, in the place of each point."""
        turn = np.float32(2 * np.pi * radius) * np.sqrt(self._squared_frequency) + np.float32(0.03)
        gain = np.sin(turn) / turn
        if not is_hollow:
            gain = 3 * (gain - np.cos(turn)) / turn**2
        return np.maximum(fft.irfftn(fft.rfftn(volume) * gain, GRID), 0)

    def _anywhere(self, count: int) -> np.ndarray:
        return self.rng.uniform(0, GRID, (count, 3)) * self._voxel

    def spots(self) -> np.ndarray:
        rng = self.rng
        count = round(log_uniform(rng, 20, 12000))
        places = self._anywhere(count)
        if rng.random() < 0.3:
            places = places[rng.integers(max(count // 12, 1), size=count)]
            places = places + rng.normal(0, log_uniform(rng, 1.5, 8), places.shape)
        volume = self._deposited(places, rng.lognormal(0, rng.uniform(0.1, 1.1), count))
        radius = sometimes(rng, 0.75, 0.6, 4)
        return self._widened(volume, radius) if radius else volume

    def vesicles(self) -> np.ndarray:
        rng, volume = self.rng, np.zeros(GRID, np.float32)
        usual, is_hollow = log_uniform(rng, 1.5, 10), rng.random() < 0.5
        for radius in usual * rng.lognormal(0, 0.3, 2):
            count = int(np.prod(GRID) * self.aspect * log_uniform(rng, 1e-3, 0.04) / radius**3) + 2
            centres = self._deposited(self._anywhere(count), rng.lognormal(0, 0.4, count))
            volume += self._widened(centres, radius, is_hollow)
        return volume

    def _curves(self, count: int, length: int, bend: float) -> np.ndarray:
        rng, flat = self.rng, np.array([self.rng.uniform(0.05, 1), 1, 1])
        heading = rng.normal(size=(count, 1, 3))
        if rng.random() < 0.3:  # Bundles, as of stress fibres or in a spindle.
            heading = 0.25 * heading + rng.normal(size=3)
        heading /= np.linalg.norm(heading, axis=-1, keepdims=True)
        heading = flat * (heading + rng.normal(0, bend, (count, length, 3)).cumsum(axis=1))
        steps = 0.5 * heading / np.linalg.norm(heading, axis=-1, keepdims=True)
        places = steps.cumsum(axis=1) + self._anywhere(count)[:, None]
        light = rng.lognormal(0, rng.uniform(0.1, 0.9), count)
        return self._deposited(places.reshape(-1, 3), light.repeat(length))

    def filaments(self) -> np.ndarray:
        rng = self.rng
        count, length = round(log_uniform(rng, 10, 500)), round(log_uniform(rng, 50, 400))
        volume = self._curves(count, length, log_uniform(rng, 0.005, 0.12))
        radius = sometimes(rng, 0.7, 0.6, 3)
        return self._widened(volume, radius) if radius else volume

    def tubes(self) -> np.ndarray:
        """Such as mitochondria, chromosomes and dendrites."""
        rng = self.rng
        count, length = round(log_uniform(rng, 10, 250)), round(log_uniform(rng, 10, 160))
        radius = log_uniform(rng, 1.5, 6)
        curves = self._curves(count, length, log_uniform(rng, 0.02, 0.2))
        depth = self._widened(curves, radius)
        return self._solid(depth / np.quantile(depth[depth > 0.05 * depth.max()], 0.5) - 0.5)

    def bodies(self) -> np.ndarray:
        """Irregular and filled, from granules to nuclei."""
        rng = self.rng
        field = self._field(log_uniform(rng, 1.5, 20), log_uniform(rng, 2.2, 8))
        return self._solid(field - rng.uniform(-0.3, 2))

    def sheets(self) -> np.ndarray:
        """Such as cell membranes and the endoplasmic reticulum."""
        rng = self.rng
        field = self._field(log_uniform(rng, 3, 18), log_uniform(rng, 3, 8)) - rng.uniform(0, 1.2)
        return self._membrane(self._distance(field))

    def nuclei(self) -> np.ndarray:
        """Ellipsoids, each with a brightness of its own."""
        rng, volume = self.rng, np.zeros(GRID, np.float32)
        usual, rim = log_uniform(rng, 5, 40), sometimes(rng, 0.35, 0.3, 20)
        shape = np.array([log_uniform(rng, 0.35, 1.3), 1, 1])
        count = np.prod(GRID) * self.aspect * log_uniform(rng, 0.02, 0.2) / usual**3
        bumps = self._field(usual / 2) * np.float32(rng.uniform(0, 0.1))
        for centre in self._anywhere(int(np.clip(count, 2, 150))) / self._voxel:
            radii = usual * shape * rng.lognormal(0, 0.15, 3)
            reach = np.minimum(1.3 * radii / self._voxel + 2, np.divide(GRID, 2) - 1)
            spans = [np.arange(int(c - r), int(c + r)) for c, r in zip(centre, reach, strict=True)]
            box = np.ix_(*(span % side for span, side in zip(spans, GRID, strict=True)))
            parts = zip(np.ix_(*spans), centre, radii / self._voxel, strict=True)
            radius = np.sqrt(sum(((at - c) / r).astype(np.float32) ** 2 for at, c, r in parts))
            inward = (1 - radius + bumps[box]) * np.float32(radii.min())
            light = np.clip(inward + 0.5, 0, 1) + rim * np.clip(1.2 - abs(inward), 0, 1)
            volume[box] = np.maximum(volume[box], rng.lognormal(0, 0.4) * light)
        return volume * self.texture() ** np.float32(rng.uniform(0.1, 0.7))

    def texture(self) -> np.ndarray:
        """Such as chromatin, cytoplasm and autofluorescence."""
        rng = self.rng
        field = self._field(log_uniform(rng, 1, 12), log_uniform(rng, 1.2, 3))
        return np.exp(field * np.float32(rng.uniform(0.2, 1.1)))

    def _distance(self, field: np.ndarray) -> np.ndarray:
        """From where a field is 0, in voxels, and only near there."""
        squares = sum(
            (np.roll(field, 1, axis) - np.roll(field, -1, axis)) ** 2 for axis in range(3)
        )
        return 2 * field / np.sqrt(squares + np.float32(1e-8))

    def _membrane(self, distance: np.ndarray) -> np.ndarray:
        return np.clip(np.float32(log_uniform(self.rng, 1, 2.2)) - abs(distance), 0, 1)

    def _solid(self, field: np.ndarray) -> np.ndarray:
        """Where `field` is positive. Its edge may be soft, or be stained more."""
        distance = self._distance(field)
        body = np.clip(distance / np.float32(1 + sometimes(self.rng, 0.45, 0.3, 4)) + 0.5, 0, 1)
        rim = sometimes(self.rng, 0.3, 0.3, 20)
        return body + rim * self._membrane(distance) if rim else body

    def structure(self) -> np.ndarray:
        """One kind of structure, throughout the grid. Its bright parts are near 1."""
        rng = self.rng
        kinds = (
            *(self.spots, self.spots, self.filaments, self.filaments, self.tubes, self.tubes),
            *(
                self.vesicles,
                self.bodies,
                self.bodies,
                self.sheets,
                self.nuclei,
                self.nuclei,
                self.texture,
            ),
        )
        volume = kinds[rng.integers(len(kinds))]()
        if rng.random() < 0.45:  # No stain is even.
            volume = volume * self.texture() ** np.float32(rng.uniform(0.15, 0.7))
        if grain := sometimes(rng, 0.25, 0.3, 1.8):  # Antibodies bind one by one.
            volume = volume * np.exp(np.float32(grain) * rng.standard_normal(GRID, np.float32))
        if rng.random() < 0.3:
            patches = self._field(log_uniform(rng, 6, 25)) + np.float32(rng.normal(0, 0.7))
            volume = volume * expit(np.float32(log_uniform(rng, 2, 15)) * patches)
        cells = volume.reshape(GRID[0] // 2, 2, GRID[1] // 4, 4, GRID[2] // 4, 4).mean((1, 3, 5))
        return volume / np.float32(np.quantile(cells, 0.997) + 0.02 * cells.max() + 1e-20)

    def _outline(self) -> np.ndarray | float:
        """Where there is any specimen: cells on a coverslip, a section, or tissue without end."""
        rng, kind = self.rng, self.rng.random()
        if kind > 0.82:
            return 1.0
        z = np.arange(GRID[0], dtype=np.float32)[:, None, None] - GRID[0] / 2
        half = np.float32(log_uniform(rng, 1, 26))
        middle = self._relief(20) * np.float32(sometimes(rng, 0.5, 0.3, 5))
        if kind < 0.4:
            height = self._relief(log_uniform(rng, 6, 25)) - np.float32(rng.uniform(-1, 1.2))
            half = half * np.sqrt(np.clip(height, 0, 1.5))
            middle = middle + rng.choice([-1, 0, 1]) * (half - half.max() / 2)
        return np.clip(half - abs(z - middle) + 0.5 * (half > 0), 0, 1).astype(np.float32)

    def beads(self) -> np.ndarray:
        """A few on a coverslip, with one near the middle of the field."""
        rng = self.rng
        count = round(log_uniform(rng, 0.7, 40))
        places = self._anywhere(count)
        places[0, 1:] = rng.normal(np.divide(GRID[1:], 2), 5)
        places[:, 0] = self.aspect * rng.normal(GRID[0] / 2, sometimes(rng, 0.4, 0.3, 5), count)
        volume = self._deposited(places, rng.lognormal(0, 0.3, count))
        radius = sometimes(rng, 0.5, 0.4, 2)
        return self._widened(volume, radius) if radius else volume

    def specimen(self, structures: list[np.ndarray]) -> np.ndarray:
        """Some of `structures`, turned and moved, in a diffuse glow and within an outline."""
        rng = self.rng
        if rng.random() < 0.05:
            return self.beads()
        volume = np.full(GRID, sometimes(rng, 0.55, 0.003, 1.5), np.float32)
        for number in range(rng.choice([1, 1, 2, 2, 3])):
            one = np.rot90(structures[rng.integers(len(structures))], int(rng.integers(4)), (1, 2))
            share = log_uniform(rng, 0.03, 1.5) if number else 1
            volume += np.float32(share) * self._shifted(one[:: rng.choice([1, -1])])
        return volume * self._outline()
