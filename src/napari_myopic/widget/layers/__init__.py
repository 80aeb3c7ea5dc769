"""What napari's layers say of an image, and where ours go."""
