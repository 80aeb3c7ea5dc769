"""Clean the image of one bead until it can serve as a convolution kernel."""

import numpy as np
from scipy import fft, ndimage

from napari_myopic.beads import tuning
from napari_myopic.beads.spots import BeadField, box_around, fit_gaussian
from napari_myopic.findings import Finding
from napari_myopic.model.frequencies import Shape, as_volume
from napari_myopic.model.psf.base import measured_widths
from napari_myopic.model.psf.measured import KernelPSF
from napari_myopic.survey.noise import fourth_difference, local_mean
from napari_myopic.survey.tuning import SIGNIFICANT


def prepare(
    bead: np.ndarray, zoom: np.ndarray, image_shape: Shape | None, diameter: np.ndarray | None
) -> tuple[KernelPSF, list[Finding]]:
    """The kernel, and what was done to get it. `zoom` is the bead's voxel over the image's, and
    `diameter` is in the bead's own pixels."""
    (kernel, was_moved), done = out_of_fft_order(checked(bead, float)), []
    if was_moved:
        done.append("moved its peak from the corner (FFT order) to the middle")
    pedestal, noise = _pedestal(kernel)
    is_raw = pedestal != 0 or kernel.min() < -1e-3 * kernel.max()
    if is_raw:
        kernel = _without_noise(_with_smooth_core(kernel - pedestal, noise), noise)
        first = f"subtracted a background of {pedestal:.4g}" if pedestal else None
        done.append(f"{first or 'removed negative values'} and the noise around the bead")
    kernel = np.maximum(kernel, 0)
    if not kernel.any():
        raise ValueError("The PSF shows nothing above its own noise. Give a brighter bead.")
    if diameter is not None:
        kernel = without_bead(kernel, diameter)
        done.append("removed the beads' own size")

    offset = core_centre(kernel) - (np.array(kernel.shape) - 1) / 2
    resample = not np.allclose(zoom, 1, rtol=0.005)
    odd = all(side % 2 for side in kernel.shape)
    notes = []
    is_off = abs(offset).max() > tuning.CENTRED
    if resample or not odd or (is_off and (is_raw or _is_displaced(kernel))):
        kernel = _regridded(kernel, zoom if resample else np.ones(kernel.ndim))
        if abs(offset).max() > tuning.CENTRED:
            done.append(f"centred it (it was off by {_listed(offset)} px)")
        elif not odd:
            done.append("gave it odd sides")
        if resample:
            done.append(f"resampled it to the image's voxel size (by {_listed(zoom)})")
    elif abs(offset).max() > 2 * tuning.CENTRED:
        notes.append(Finding("psf_lopsided", {"shift": _listed(-offset)}))
    excess = np.maximum(np.array(kernel.shape) // 2 + 1 - (image_shape or kernel.shape), 0)
    if any(excess):
        kernel = kernel[tuple(map(slice, excess, kernel.shape - excess))]
        done.append("cropped it to what can reach the image")
    if done:
        notes.append(Finding("psf_corrected", {"corrections": "; ".join(done)}))
    return KernelPSF(kernel / kernel.sum()), notes


def _listed(numbers: np.ndarray) -> str:
    return ", ".join(f"{number:.2f}" for number in numbers)


def checked(bead: np.ndarray, dtype: type) -> np.ndarray:
    if bead.dtype.kind not in "iuf":
        raise TypeError(f"The PSF holds {bead.dtype} values. Give an image of real intensities.")
    if not np.isfinite(bead).all():
        raise ValueError("The PSF holds NaN or infinite values. Give a finite bead image.")
    if bead.size == 0 or bead.max() <= 0:
        raise ValueError("The PSF is empty or all zero. Give an image of a bead, or psf=None.")
    return bead.astype(dtype)


def out_of_fft_order(kernel: np.ndarray) -> tuple[np.ndarray, bool]:
    """With its peak moved from the corner to the middle, if it was there."""
    axes = _axes_in_fft_order(kernel)
    return (np.fft.fftshift(kernel, axes), True) if axes else (kernel, False)


def _axes_in_fft_order(kernel: np.ndarray) -> list[int]:
    """Those along which the peak lies at one end, and its other flank at the other."""
    peak, axes = np.array(np.unravel_index(kernel.argmax(), kernel.shape)).tolist(), []
    for axis, side in enumerate(kernel.shape):
        line = kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        line = np.roll(line - line.min(), -peak[axis])
        is_at_an_end = side > 3 and peak[axis] in (0, side - 1) and line[0] > 2 * line[side // 2]
        if is_at_an_end and min(line[1], line[-1]) >= 0.3 * max(line[1], line[-1]):
            axes.append(axis)
    return axes


def _ring(kernel: np.ndarray, inset: int) -> np.ndarray:
    inner = kernel[..., inset : kernel.shape[-2] - inset, inset : kernel.shape[-1] - inset]
    return np.concatenate([inner[..., [0, -1], :].ravel(), inner[..., 1:-1, [0, -1]].ravel()])


def _pedestal(kernel: np.ndarray) -> tuple[float, float]:
    """The camera's offset (0 if the rim is a PSF's own falling tail), and the noise on the rim."""
    if min(kernel.shape[-2:]) < 5:
        return 0.0, 0.0
    rim = _ring(kernel, 0)
    low, level, high = np.quantile(rim, [0.25, 0.5, 0.75])
    noise = float(np.median(abs(np.diff(rim)))) / 0.954
    slope = abs(np.median(_ring(kernel, 1)) - level)
    is_flat = high - low < 0.5 * abs(level) and slope < 0.05 * abs(level) + 0.5 * noise
    stands_out = kernel.max() - level > 0.01 * abs(level) and abs(level) > 1e-9 * kernel.max()
    return (float(level) if is_flat and stands_out else 0.0), noise


def _with_smooth_core(bead: np.ndarray, noise: float) -> np.ndarray:
    """Near the peak, what a Gaussian leaves over is kept only as far as it stands out of the photon
    noise. In a faint bead that noise would pass for the PSF's finest detail."""
    volume = as_volume(bead)
    field = BeadField(volume.astype(np.float32))
    if not len(peaks := field.peaks()):
        return bead
    box = box_around(peaks[0], 2 * field.widths, volume.shape)
    start = peaks[0] - [span.start for span in box]
    left = fit_gaussian(volume[box], start, field.widths)[-1]
    core = volume[box] - left
    if min(core.shape[1:]) < 9 or local_mean(core).mean() <= 0:
        return bead
    gain = max(np.mean(fourth_difference(left) ** 2) - noise**2, 0) / local_mean(core).mean()
    smooth = volume.copy()
    smooth[box] = core + significant(left, noise**2 + gain * np.maximum(core, 0))
    return smooth.reshape(bead.shape)


def _without_noise(bead: np.ndarray, noise: float) -> np.ndarray:
    """Keep each voxel at the finest scale on which it stands out.

    Merely clipping the noise would leave a floor that can outweigh the bead.
    """
    clean, settled = np.zeros_like(bead), np.zeros(bead.shape, bool)
    for sigma in tuning.CLEANING_SCALES:
        smooth = ndimage.gaussian_filter(bead, sigma)
        smooth_noise = noise * (4 * np.pi * sigma**2) ** (-bead.ndim / 4) if sigma else noise
        stands_out = smooth > SIGNIFICANT * smooth_noise
        fresh = stands_out & ~settled
        clean[fresh] = smooth[fresh]
        settled |= stands_out
        # The bright core must not leak outward through the next smoothing.
        bead = np.minimum(bead, max(10 * smooth_noise, 3 * noise))
    labels, _ = ndimage.label(clean > 0, np.ones((3,) * bead.ndim))
    clean *= labels == labels.flat[ndimage.gaussian_filter(clean, 1).argmax()]
    return clean


def core_centre(kernel: np.ndarray) -> np.ndarray:
    """The centroid of the bright core, which haze and neighbouring beads do not pull."""
    smooth = ndimage.gaussian_filter(kernel, 0.8, mode="constant")
    core = np.maximum(smooth - tuning.CORE_LEVEL * smooth.max(), 0)
    labels, _ = ndimage.label(core)
    return np.array(ndimage.center_of_mass(core * (labels == labels.flat[core.argmax()])))


def _is_displaced(kernel: np.ndarray) -> bool:
    """Whether a clean kernel is off-centre, as opposed to lopsided about its middle voxel."""
    middle = np.array(kernel.shape) // 2
    if abs(np.array(ndimage.center_of_mass(kernel)) - middle).max() <= tuning.CENTRED:
        return False
    peak = np.unravel_index(ndimage.gaussian_filter(kernel, 1).argmax(), kernel.shape)
    if abs(peak - middle).max() > 0 and kernel[tuple(middle)] < kernel.max():
        return True
    centred = _regridded(kernel, np.ones(kernel.ndim))
    return bool(abs(centred - np.flip(centred)).sum() < tuning.MOST_ASYMMETRY * centred.sum())


def _regridded(kernel: np.ndarray, zoom: np.ndarray) -> np.ndarray:
    """Sample `kernel` about its centre, on odd sides, with voxels 1 / `zoom` of its own."""
    centre = core_centre(kernel)
    # A larger pixel gathers light over its area; a plane has no such thickness.
    gathering = np.sqrt(np.maximum(zoom**-2.0 - 1, 0) / 12) * (np.arange(-kernel.ndim, 0) >= -2)
    source = ndimage.spline_filter(ndimage.gaussian_filter(kernel, gathering), mode="mirror")
    lit = np.argwhere(kernel > 0)
    half = np.ceil(np.maximum(centre - lit.min(0), lit.max(0) - centre) * zoom).astype(int)
    for _ in range(3):
        start = centre - half / zoom
        sides = tuple(2 * half + 1)
        moved = ndimage.affine_transform(source, 1 / zoom, start, sides, prefilter=False)
        moved = np.maximum(moved, 0)
        centre = centre + (core_centre(moved) - half) / zoom
    return moved


def without_bead(kernel: np.ndarray, diameter: np.ndarray) -> np.ndarray:
    """Divide out an evenly stained sphere, whose `diameter` is in pixels along each axis."""
    if (0.87 * diameter > measured_widths(kernel))[-2:].any():  # A sphere's own FWHM, from above.
        raise ValueError(
            "The beads' diameter is larger than their images. Check it, and the pixel size."
        )
    margins = np.ceil(2 * diameter).astype(int)
    padded = np.pad(kernel, np.outer(margins, [1, 1]), "edge")
    axes = [*map(fft.fftfreq, padded.shape[:-1]), fft.rfftfreq(padded.shape[-1])]
    turn = np.pi * np.sqrt(sum((f * d) ** 2 for f, d in zip(np.ix_(*axes), diameter, strict=True)))
    turn = np.maximum(turn, 1e-3)
    sphere = np.maximum(3 * (np.sin(turn) - turn * np.cos(turn)) / turn**3, 0)
    gain = sphere / np.maximum(sphere, tuning.WEAKEST_GAIN) ** 2
    sharper = fft.irfftn(fft.rfftn(padded) * gain, padded.shape)
    return np.maximum(sharper[tuple(slice(m, -m) for m in margins)], 0)


def significant(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """An empirical Wiener filter, band by band. Unknown values have an infinite `variance`."""
    is_seen, varies = np.isfinite(variance), np.array(values.shape) > 1
    values, variance = np.where(is_seen, values, 0), np.where(is_seen, variance, 0)
    impulse = np.pad(np.ones((1,) * values.ndim), np.outer(12 * varies, [1, 1]))
    kept = np.zeros(values.shape, np.float32)
    scales = *tuning.NOISE_SCALES, tuning.NOISE_SCALES[-1]
    for band, response, scale in zip(_bands(values), _bands(impulse), scales, strict=True):
        sigmas = 1.5 * scale * varies
        power, noise = (ndimage.gaussian_filter(each, sigmas) for each in (band**2, variance))
        noise *= tuning.SIGNIFICANT_POWER * np.sum(response**2)
        kept += band * np.maximum(1 - noise / np.maximum(power, 1e-30), 0)
    return kept


def _bands(values: np.ndarray) -> list[np.ndarray]:
    """From fine to coarse. They add up to `values`."""
    varies = np.array(values.shape) > 1
    smooth = [values, *(ndimage.gaussian_filter(values, s * varies) for s in tuning.NOISE_SCALES)]
    return [finer - coarser for finer, coarser in zip(smooth, [*smooth[1:], 0], strict=True)]
