"""Amortised inference: a network that was trained on simulated stacks reads a real one.

It gives the odds that the microscope was a widefield, and the PSF's widths with their errors. It
draws no pixel. `training/`, at the top of the repository, makes its weights.

statistics  what the network is shown of a stack
network     the perceptrons, and the file of their weights
prediction  its answer for a channel, and for several channels together
"""
