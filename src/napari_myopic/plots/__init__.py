"""Draw what a fit found, for the widget and the command line alike."""
