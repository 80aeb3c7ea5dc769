"""The one blocking function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_myopic.inference.gibbs import Gibbs
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import Gamma
from napari_myopic.options import Options
from napari_myopic.pipeline.result import Fit, Result, alignment_in, image_fit_of, result_of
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
    align: Any = None,
) -> Result:
    """Restore a blurred, noisy image, estimating the blur and the noise from the image itself.

    For most microscope images, give `prior="sharp"`. For a stack, also give `axes`, `spacing` and
    `optics` if you know them. Always read the result's `warnings`.

    Parameters
    ----------
    image : array
        A NumPy, dask, zarr or xarray array of real numbers, or a list of pyramid levels. Use raw
        data. It is never changed.
    psf : PSF model, array, MeasuredPSF or list, optional
        The microscope's blur (point spread function). By default a model is chosen and fitted.
        You can name a model, such as `WidefieldPSF()`, or give an image of beads or a kernel.
        A list gives one for each channel.
    axes : str, optional
        One letter for each axis, in any order: T (time), C (channel), Z, Y, X and S (RGB or RGBA).
        By default a 2-D image is "YX". A 3-D one is "ZYX", or "YXS" if its last axis has 3 or 4
        entries.
    spacing : sequence of float, optional
        The pixel size in micrometres along each spatial axis, in the order of `axes`.
    prior : {"smooth", "sharp", "laplacian", "gradient"} or array
        What the scene is assumed to be like. "sharp" keeps light non-negative and preserves edges,
        and gives the better restoration. "smooth" is a linear filter, which is several times as
        fast but rings around bright points. The others, and a difference kernel of your own, are
        the paper's priors.
    boundary : {"open", "periodic"}
        Whether the scene goes on beyond the frame, or wraps around as in the paper.
    sampler : {"collapsed", "gibbs"} or Gibbs
        How the parameters are sampled. "gibbs" is the paper's algorithm, and is far slower.
    rng : int or numpy.random.Generator
        The seed. The same seed gives the same result.
    optics : Optics or list of Optics, optional
        What you know of the microscope, which keeps the fitted PSF close to what physics allows.
        A list gives one for each channel. It is for use with `psf=None`.
    hyperpriors : dict of Gamma, optional
        Priors on "noise_precision", "prior_precision" and "mean_precision". The first two default
        to Jeffreys' prior. Without the third, the mean level is integrated out.
    planewise : bool, optional
        Whether to restore each plane of a stack on its own. By default that is done only if the
        planes are very few, very far apart, or unrelated.
    fit_each_time : bool
        Whether each time point gets its own PSF. By default they share one.
    fit : Fit, optional
        An earlier result's `fit`, to use instead of fitting again. Restore images with one fit if
        you want to compare their intensities.
    lazy : bool, optional
        Whether to return dask arrays, which are restored tile by tile when they are read. By
        default that is done only for a large input that is not in memory.
    strength : float
        From 0.01 to 100. Below 1 the result is gentler than the automatic choice, and above 1 it
        is crisper and noisier. It does not change the fit.
    align : array, Fit or False, optional
        An image of multicolour beads, with the image's axes, channels and voxels. Each channel is
        then moved onto the first one's grid, which undoes the chromatic shift. A fit that was made
        so keeps the alignment, and can be given here too. False leaves out that of `fit`.

    Returns
    -------
    Result
        It holds the restored `image`, each pixel's uncertainty `std`, the `psf` and `warnings`.

    Raises
    ------
    ValueError, TypeError
        For bad input, naming the cause and the remedy.

    References
    ----------
    F. Orieux, J.-F. Giovannelli and T. Rodet, "Bayesian estimation of regularization and point
    spread function parameters for Wiener-Hunt deconvolution", JOSA A 27(7), 1593 (2010).

    Examples
    --------
    Points, blurred by a Gaussian whose full width at half maximum is about 5 pixels:

    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import deconvolve
    >>> rng = np.random.default_rng(0)
    >>> scene = 20_000.0 * (rng.random((128, 128)) < 0.003)
    >>> image = rng.poisson(ndimage.gaussian_filter(scene, 2) + 20)
    >>> result = deconvolve(image, prior="sharp")
    >>> print(f"{result.parameters['width_x'].mean:.0f} pixels")
    5 pixels
    >>> print(result.image.max() > 3 * image.max())
    True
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
        align=alignment_in(align) if isinstance(align, Fit) else align,
    )
    return result_of(run(image, options), fit)
