"""From data and a fit to the image and its standard deviation."""
