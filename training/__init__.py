"""Train the network that tells a stack's kind of microscope and the widths of its PSF.

It sees simulated stacks alone. docs/learning.md gives the command and the method.

specimens    what is imaged
microscopes  the blur
acquisition  the crop, the sampling, the detector and their faults
simulation   those three together, reduced to statistics and their true answers
fitting      the network's weights
"""
