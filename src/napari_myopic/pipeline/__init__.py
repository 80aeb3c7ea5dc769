"""Check the input, split it by axes and tiles, fit, restore, and assemble the result."""
