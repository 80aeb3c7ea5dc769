"""The one blocking function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_myopic.inference.paper.gibbs import Gibbs
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import Gamma
from napari_myopic.model.steps import finish
from napari_myopic.pipeline.options import Options
from napari_myopic.pipeline.result import Fit, Result, image_fit_of, result_of
from napari_myopic.pipeline.run import run


def deconvolve(
    image: Any,
    psf: Any = None,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    prior: str | np.ndarray = "smooth",
    boundary: str = "open",
    sampler: str | Gibbs = "collapsed",
    rng: int | np.random.Generator | None = 0,
    optics: Optics | Sequence[Optics | None] | None = None,
    hyperpriors: Mapping[str, Gamma] | None = None,
    planewise: bool | None = None,
    fit_each_time: bool = False,
    fit: Fit | None = None,
    lazy: bool | None = None,
    strength: float = 1.0,
) -> Result:
    """Restore a blurred, noisy image, estimating the blur and the noise from the image itself.

    Parameters
    ----------
    image
        A NumPy, dask, zarr or xarray array of real numbers, or a list of pyramid levels. It is
        never changed.
    psf
        None to choose and fit a model; a model, such as a `GaussianPSF`; an image of beads or a
        kernel, as an array or a `MeasuredPSF`; or a list with one of these for each channel.
    axes
        A letter of "TCZYXS" for each axis, in any order; S is RGB(A). By default 2-D is "YX", and
        3-D is "ZYX", or "YXS" if the last axis has 3 or 4 entries.
    spacing
        Micrometres per pixel for each spatial axis, in the order of `axes`.
    prior
        "smooth" (Gaussian, with the spectrum learned), "sharp" (non-negative and edge-preserving),
        or one of the paper's: "laplacian", "gradient", or a differential kernel of your own.
    boundary
        "open" (the scene goes on beyond the frame) or "periodic" (the paper's).
    sampler
        "collapsed" (the image is integrated out), "gibbs" (the paper's), or a `Gibbs`.
    rng
        A seed or a Generator.
    optics
        With `psf=None`, an `Optics` that bounds the PSF, or a list with one for each channel.
    hyperpriors
        A `Gamma` for any of "noise_precision", "prior_precision" and "mean_precision". The first
        two default to Jeffreys' law; without the third, the mean level is integrated out.
    planewise
        Whether to treat a stack plane by plane. By default, only if its z step is far too coarse.
    fit_each_time
        Give each time point its own fit, instead of one for all.
    fit
        An earlier result's `fit`, to use instead of fitting.
    lazy
        Whether to return dask arrays. By default, only for a large input that is not in memory.
    strength
        From 0.01 to 100. Below 1 the result is gentler than the automatic choice, and above 1
        crisper and noisier. It does not change the fit.

    Raises
    ------
    ValueError, TypeError
        For bad input, naming the cause and the remedy.

    References
    ----------
    F. Orieux, J.-F. Giovannelli and T. Rodet, "Bayesian estimation of regularization and point
    spread function parameters for Wiener-Hunt deconvolution", JOSA A 27(7), 1593 (2010).
    """
    options = Options(
        psf=psf,
        axes=axes,
        spacing=spacing,
        prior=prior,
        boundary=boundary,
        sampler=sampler,
        rng=rng,
        optics=optics,
        hyperpriors=hyperpriors,
        planewise=planewise,
        fit_each_time=fit_each_time,
        fit=None if fit is None else image_fit_of(fit),
        lazy=lazy,
        strength=strength,
    )
    return result_of(finish(run(image, options)), fit)
