"""Restore a folder, under one shared fit if asked, and resume. It knows no argparse and no Qt."""
