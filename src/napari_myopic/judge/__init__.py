"""Check a restoration against its own data, and put findings into words."""
