"""How work is run: its progress, and its share of the cores and of the memory."""
