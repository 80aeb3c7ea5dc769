"""What is assumed: PSF families, the image spectrum, the noise, and their priors."""
