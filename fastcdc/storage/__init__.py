"""Datasets, placements, and output that appears only when complete."""
