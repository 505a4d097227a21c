"""The forward model and the noise: operators, PSFs, likelihoods and the terms of the objective."""
