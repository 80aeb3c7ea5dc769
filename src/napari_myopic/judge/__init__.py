"""Check a restoration against its own data, and put the verdict into words. It changes nothing."""
