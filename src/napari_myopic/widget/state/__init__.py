"""What the dock knows and does, without its controls."""
