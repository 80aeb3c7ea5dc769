"""Read and write images, fits and tables."""
