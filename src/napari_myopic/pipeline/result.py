"""What `deconvolve` returns: thin, public views of a `Restoration` and its fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_myopic.findings import Finding
from napari_myopic.inference.collapsed import spread
from napari_myopic.inference.fit import ImageFit
from napari_myopic.judge.sentences import sentences
from napari_myopic.model.alignment import Alignment
from napari_myopic.pipeline.measuring import measure
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.spot_finding import FALSE_SHARE, find_spots
from napari_myopic.pipeline.tiles import Origin, samples


@dataclass(frozen=True, eq=False)
class Estimate:
    """One parameter's posterior. With channels, each field has a leading axis for them, which
    can also be indexed directly: `estimate[channel].mean`. A channel without it holds NaN."""

    samples: np.ndarray
    _lengths: np.ndarray
    """How many draws each channel has. Shorter rows of `samples` are repeated to fit."""

    def _by_channel(self, figure: Callable[[np.ndarray], Any]) -> Any:
        rows = self.samples.reshape(self._lengths.size, -1)
        found = np.array([figure(r[:n]) for r, n in zip(rows, self._lengths.flat, strict=True)])
        return found.reshape(self._lengths.shape + found.shape[1:])[()]

    @property
    def mean(self) -> Any:
        return self._by_channel(np.mean)

    @property
    def std(self) -> Any:
        return self._by_channel(spread)

    @property
    def interval(self) -> Any:
        """The central 95%, as (low, high)."""
        ends = self._by_channel(lambda draws: np.quantile(draws, [0.025, 0.975]))
        return tuple(ends.tolist()) if ends.ndim == 1 else ends

    def __getitem__(self, channel: int) -> "Estimate":
        if self.samples.ndim == 1:
            raise TypeError("This image has no channels: read .mean and .std directly.")
        return Estimate(self.samples[channel], np.asarray(self._lengths[channel]))

    def __repr__(self) -> str:
        mean, std = (np.array2string(np.asarray(a), precision=4) for a in (self.mean, self.std))
        return f"Estimate({mean} ± {std})"


@dataclass(frozen=True, eq=False)
class Fit:
    """The blur, the noise and the spectrum of each channel: all that a restoration needs.

    Pass it to `deconvolve(other_image, fit=...)`, or keep it with `save_fit`.
    """

    _whole: ImageFit

    @cached_property
    def parameters(self) -> dict[str, Estimate]:
        """Each parameter's posterior, by name."""
        each = [channel.parameters for channel in self._whole.channels]
        longest = max((len(draws) for values in each for draws in values.values()), default=1)
        estimates = {}
        for name in dict.fromkeys(name for values in each for name in values):
            rows = [np.resize(values.get(name, np.nan), longest) for values in each]
            sizes = [np.size(values.get(name, 0)) for values in each]
            lengths = np.reshape(sizes, self._whole.arrangement)
            estimates[name] = Estimate(np.reshape(rows, (*lengths.shape, longest)), lengths)
        return estimates

    @property
    def family(self) -> Any:
        """The PSF family's name, or a list with one for each channel."""
        names = [channel.family for channel in self._whole.channels]
        return np.reshape(names, self._whole.arrangement).tolist()

    @property
    def diagnostics(self) -> Any:
        """`r_hat`, `effective_samples`, `acceptance`, `log_evidence`, the network's `prediction`
        and the raw `chains`, each a dict; or a list of these with one for each channel."""
        each = [
            {
                "r_hat": chains.r_hat,
                "effective_samples": chains.effective_samples,
                "acceptance": chains.acceptance,
                "log_evidence": chains.log_evidence,
                "prediction": channel.prediction.figures if channel.prediction else {},
                "chains": chains.draws,
            }
            if (chains := channel.chains)
            else {}
            for channel in self._whole.channels
        ]
        return np.array(each, object).reshape(self._whole.arrangement).tolist()

    @property
    def findings(self) -> list[Finding]:
        """What there is to say about the fit, the weightiest first."""
        return self._whole.findings

    @property
    def warnings(self) -> list[str]:
        """`findings` as sentences."""
        return sentences(self.findings)

    def __repr__(self) -> str:
        return f"Fit(family={self.family!r})"


@dataclass(frozen=True, eq=False)
class Result:
    """What `deconvolve` returns: the restored image, its uncertainty and the microscope's blur.

    Use `measure` for the light of whole objects with error bars, `find_spots` to count spots, and
    `samples` for an error bar on any other analysis.

    Attributes
    ----------
    image : float32 array
        The restored image, with the input's shape and intensity units. It is a dask array if the
        run was lazy, and so is `std`.
    std : float32 array
        How far each restored pixel is expected to be from the truth, as a standard deviation.
        Neighbouring pixels' errors are correlated, so do not add these up over a region.
    psf : array
        The blur: the image of one point. It is centred, has odd sides and sums to 1. Its axes are
        in the input's order, after one for the channels if there are any.
    warnings : list of str
        What you should know before you trust the result, with the most serious first.
    findings : list
        The same warnings for a program to read. Each has a `kind`, a `weight` and a `channel`.
    fit : Fit
        The estimated blur and noise. Pass it to `deconvolve` to restore other images alike.
    parameters : dict
        The estimates by name, such as "width_x" for the PSF's full width at half maximum. Each has
        a `mean`, a `std` and a 95% `interval`.

    Examples
    --------
    Two spots, of which the second has twice the light:

    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import deconvolve
    >>> scene, labels = np.zeros((64, 64)), np.zeros((64, 64), int)
    >>> scene[20, 20], scene[44, 44] = 50_000, 100_000
    >>> labels[12:29, 12:29], labels[36:53, 36:53] = 1, 2
    >>> image = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, 2) + 20)
    >>> result = deconvolve(image, prior="sharp")
    >>> result.image.shape, result.std.shape
    ((64, 64), (64, 64))
    >>> first, second = result.measure(labels)["net"]
    >>> print(f"{second / first:.1f}")
    2.0
    """

    image: Any
    std: Any
    psf: np.ndarray
    warnings: list[str]
    fit: Fit
    findings: list[Finding] = field(default_factory=list)
    _made_from: Origin | None = None

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Each parameter's posterior, by name."""
        return self.fit.parameters

    def measure(self, labels: Any) -> dict[str, np.ndarray]:
        """The light in each labelled region, with error bars.

        Parameters
        ----------
        labels
            Integers, with 0 for the background. With the shape of one frame, they serve every
            channel and time. They may also have the image's time axis, its channels, or both.

        Returns
        -------
        dict of arrays, which `pandas.DataFrame` takes
            There is a row for each `label`, `channel` and `time`, with:

            - `area`, `centroid-0`, ...: the region's size and centre in pixels.
            - `sum`, `sum_std`: its light, with the camera's offset and the background.
            - `net`, `net_std`: its light above the local background.
            - `shared_std`: the relative error of a factor that is common to all `net` values
              from one PSF. It is not in `net_std`, and cancels in a ratio.
            - `saturated`, `masked`, `cut`: whether the region holds such pixels, or touches the
              frame. Its error bars may then be too small.
            - `crowded`: whether other regions left it no background. `net` then counts from the
              image's darkest level.

            The values are checked against the data, so they differ a little from sums of `image`.
        """
        return measure(self._origin, self.image, self.std, labels)

    def find_spots(self, false_share: float = FALSE_SHARE) -> dict[str, np.ndarray]:
        """The small, round spots of each channel, with no threshold to choose.

        They are fitted to the raw data with this result's PSF and noise. So the table is the same
        for every prior and strength, and a lazy result need not be computed.

        Parameters
        ----------
        false_share
            The share of the reported spots that may be false, on average.

        Returns
        -------
        dict of arrays, which `pandas.DataFrame` takes
            There is a row for each spot of each `channel` and `time`, with:

            - `label`: its number within its channel, from 1.
            - `centroid-0`, ... and `centroid-0_std`, ...: its centre in pixels.
            - `width-0`, ...: its full width at half maximum in the data, in pixels.
            - `net`, `net_std`, `shared_std`: its light above the background, as in `measure`.
            - `score`: by how many standard deviations it stands out.
            - `extended`: whether it is part of a filament or an edge.
            - `saturated`, `masked`, `cut`: as in `measure`.
        """
        return find_spots(self._origin, false_share)

    def samples(self, n: int, rng: int | np.random.Generator | None = 0) -> Any:
        """`n` other images that fit the data as well as `image` does.

        Repeat an analysis on each, and the scatter of its answers is an error bar. With the paper's
        priors they are draws from the posterior. With "smooth" and "sharp" they are draws from a
        Gaussian approximation to it, which takes the local amount of detail as known. Each costs
        about one restoration.

        Returns
        -------
        float32 array of shape (n, *image.shape)
            A dask array if the result is lazy. The same `rng` gives the same samples.
        """
        return samples(self._origin, n, rng, is_lazy=not isinstance(self.image, np.ndarray))

    @property
    def _origin(self) -> Origin:
        if self._made_from is None:
            raise ValueError("This result does not know its data. Use one from deconvolve.")
        return self._made_from

    def __repr__(self) -> str:
        return f"Result(shape={self.image.shape}, fit={self.fit!r}, warnings={self.warnings!r})"


def result_of(restoration: Restoration, fit: Fit | None = None) -> Result:
    """`fit` is the user's own, if it was reused."""
    found = list(restoration.findings)
    if fit is not None and image_fit_of(fit).alignment != restoration.fit.alignment:
        fit = None
    arrays = restoration.image, restoration.std, restoration.psf
    return Result(*arrays, sentences(found), fit or Fit(restoration.fit), found, restoration.origin)


def image_fit_of(fit: Fit) -> ImageFit:
    if not isinstance(fit, Fit):
        raise TypeError(
            f"A fit is a result's .fit, or comes from load_fit(path), not a {type(fit).__name__}."
        )
    return fit._whole  # noqa: SLF001


def alignment_in(fit: Fit) -> Alignment:
    if (alignment := image_fit_of(fit).alignment) is None:
        raise ValueError("That fit holds no alignment of the colours. Give multicolour beads.")
    return replace(alignment, names=image_fit_of(fit).names or alignment.names)
