"""The std of "smooth": the noise that gets through, and the local detail that is lost."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.model.frequencies import Shape
from napari_myopic.restore import tuning
from napari_myopic.restore.blur import noise_window
from napari_myopic.restore.filters import cell_means, enlarged, widely_smoothed
from napari_myopic.restore.smooth.wiener import SmoothDesign, WienerHunt
from napari_myopic.restore.variance import known_share, variance_from_gaps


@dataclass(frozen=True, eq=False)
class SmoothStd:
    fit: ChannelFit
    design: SmoothDesign
    is_periodic: bool
    strength: float

    @property
    def cell(self) -> Shape:
        """The map is worked out on cells of so many pixels."""
        doublings = np.searchsorted(tuning.COARSER_CELLS_FROM, self.fit.widths, side="right")
        return tuple((2**doublings).tolist())

    def of(self, probe: np.ndarray, filled: np.ndarray, unknown: np.ndarray | None) -> np.ndarray:
        """From the data and the probe's output, which is used up."""
        shape, design, cell = probe.shape, self.design, self.cell
        share = known_share(shape, cell, self.fit.widths, unknown, not self.is_periodic)
        if self.fit.posterior.spectrum.is_learned:
            detail, noise = self._levels(probe, filled, share)
            variance = design.noise_passed * noise + design.detail_lost * detail
        else:
            noise = detail = np.ones_like(share)
            flat = design.noise_passed + design.detail_lost
            variance = noise * (self._exact_variance(filled) if self.is_periodic else flat)
        variance += variance_from_gaps(design.curve, detail, noise, share)
        return enlarged(np.sqrt(variance), cell, shape)

    def levels(
        self, probe: np.ndarray, filled: np.ndarray, unknown: np.ndarray | None
    ) -> list[np.ndarray]:
        """The detail and the noise at each pixel, as multiples of the fit's."""
        shape, cell = probe.shape, self.cell
        if not self.fit.posterior.spectrum.is_learned:
            return [np.ones(shape, np.float32)] * 2
        share = known_share(shape, cell, self.fit.widths, unknown, not self.is_periodic)
        return [enlarged(cells, cell, shape) for cells in self._levels(probe, filled, share)]

    def _levels(
        self, probe: np.ndarray, filled: np.ndarray, share: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        noise = self._local_noise(cell_means(filled, self.cell))
        energy = cell_means(np.square(probe, out=probe), self.cell)
        # Predicted data hold no surprises, so the probe finds less beside a gap.
        energy /= np.maximum(share, 0.5) ** 2
        return self._local_detail(energy, noise), noise

    def _exact_variance(self, data: np.ndarray) -> float:
        """The paper's: the mean conditional variance, plus the variance of conditional means."""
        wiener = WienerHunt.of(self.fit, data.shape, self.strength)
        power = abs(fft.rfftn(data, norm="ortho")) ** 2
        return wiener.conditional_variance + wiener.mean(wiener.filter_scatter * power)

    def _local_noise(self, cells: np.ndarray) -> np.ndarray:
        """The noise's variance, from intensities smoothed enough to be free of it."""
        camera = self.fit.camera.in_units_of(self.fit.noise_std)
        if not camera.gain:
            return np.full_like(cells, camera.background_variance)
        sigmas = noise_window(self.fit) / self.cell
        return camera.variance(ndimage.gaussian_filter(cells, sigmas, truncate=3))

    def _local_detail(self, energy: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The scene's power around each cell, as a multiple of the fitted spectrum."""
        design = self.design
        from_noise = design.probe_on_noise * noise
        energy, detail = energy - from_noise, np.zeros_like(energy)
        for size, weight in tuning.DETAIL_WINDOWS:
            sigmas = size * self.fit.widths
            looks = 1 + design.probe_frequencies * float(np.prod(np.sqrt(4 * np.pi) * sigmas))
            excess = widely_smoothed(energy, sigmas / self.cell)
            # A smooth maximum with zero: detail as faint as the measure's own noise may be there.
            detail += weight / 2 * (excess + np.sqrt(excess**2 + 2 / looks * from_noise**2))
        return detail / np.float32(design.probe_on_scene)
