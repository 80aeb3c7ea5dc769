"""From data and a fit to the image and its standard deviation.

restorer  what every restorer does to a `block` of data, and the one that changes nothing
problem/  the objective and its solver: start reading here
sharp/    sets that problem up from a fit, solves it by iteration, and maps the std
smooth/   the same for a Gaussian prior, which a Wiener-Hunt filter solves in one step
blur      the blur that is undone, and the blur that is left in
forward   the blur from a result back to its data
variance  the local posterior variance, which both maps of the std start from
filters   a Gaussian filter, and coarse cells
"""
