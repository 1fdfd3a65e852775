"""Matplotlib figures, one subject a file."""
