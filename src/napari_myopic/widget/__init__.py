"""The dock widget. It talks to people and to napari, and holds no mathematics."""
