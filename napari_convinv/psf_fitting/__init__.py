"""Fitting the PSF to the measurements: parametrisations, likelihoods and blind deconvolution."""
