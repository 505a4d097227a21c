"""Detector corrections, bad pixels and PSF preparation: all that precedes any estimate."""
