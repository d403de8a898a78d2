"""Molecules: reading their files, their bonds, and writing their trajectories."""
