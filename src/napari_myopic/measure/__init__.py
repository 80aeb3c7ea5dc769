"""The light in labelled regions and in spots, and its error.

apertures   for each region, the weights that sum it and subtract its background
pilot       the restoration, its residual and its errors, as the photometer needs them
photometer  the estimate and its variance: start reading here
spot_model  spots as Gaussians, and their fit to the data
detector    the search for spots, and the threshold that keeps false ones rare
spot_rows   each spot's values, error bars and flags
coincidence whether two channels lie in the same places
tuning      the constants that were found by trial
"""
