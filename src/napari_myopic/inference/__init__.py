"""From data to a posterior over a few parameters."""
