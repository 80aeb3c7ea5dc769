"""From an image of beads to a PSF: find them, choose among them, average them, and clean up."""
