"""Plots, reports and lessons."""
