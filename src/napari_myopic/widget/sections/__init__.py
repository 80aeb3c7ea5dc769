"""The dock's controls. Each section shows the model and changes it, and keeps no copy."""
