"""The one way from what a file says and what a user chooses to the options of a run.

The command line, the dock and the dock's folder job all take it. `to_options` is where to start.
"""
