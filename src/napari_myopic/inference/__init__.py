"""From a survey to a posterior over a few parameters: those of the PSF, the noise and the scene.

fitting      takes the steps in order: start reading here
fit          the value that they hand on
coordinates  the parameters that a posterior is over
posterior    the paper's, which its sampler in `gibbs` explores
tolerant     that posterior, with allowances for real images
mode         its peak
collapsed    the default sampler, which `exploring` runs
choice       the PSF's family, which `noise_floor` chooses again if the noise is not white
aberration   a stack's aberration and depth
doubts       what the data cannot tell
level        a frame's own signal and noise, under a fit that it shares
"""
