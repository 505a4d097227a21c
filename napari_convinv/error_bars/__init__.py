"""Standard errors from a locally stationary Gaussian posterior.

`scene` fits the Gaussian model to a result, `posterior` solves it at each frequency, and `errors`
assembles the `ErrorField`, whose variances `field` computes for pixels and regions.
"""
