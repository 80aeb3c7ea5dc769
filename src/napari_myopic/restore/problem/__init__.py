"""Regularised least squares, and its solver. Nothing here knows of microscopes or fits.

The scene x and the data y count from the floor, and are in units of the noise. x minimises

    J(x) = (A x - y)' Q (A x - y) / 2  +  x' P x / 2     over x >= 0.

A   the operator: the blur                                       operators, band_limited
Q   the noise's inverse variances, less most of a local mean     data_term
P   identity, gradient and directional penalties, weighted       regulariser, stencils

`fista.Problem` holds the three. P depends on x, so the problem is solved by iteratively
reweighted least squares (IRLS), with a few iterations of preconditioned, projected FISTA between
reweightings: see `fista`. The result is a fixed point, which minimises J under the weights that it
gives itself. No single potential lies behind those weights, and the caller says when to stop.

If Q and P are the same at every pixel, and x has no floor, the Fourier transform makes the problem
diagonal. That case is in `stationary`.
"""
