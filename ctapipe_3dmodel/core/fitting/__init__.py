"""The maximum-likelihood fit of a shower's eight parameters, for any light model.

In reading order:

- `seed` estimates starting values from the Hillas moments of the images.
- `objective` defines what a light model must provide, and evaluates its -ln L.
- `line_of_sight` describes how a pixel sees the shower axis, and applies the chain rule.
- `minimiser` holds what both minimisers share: stopping criteria, result and covariance.
- `fisher_scoring` is the default minimiser, and `scoring_step` computes one of its steps.
- `migrad` runs MINUIT on the same likelihood, as the paper did.

In the names of functions, a "cost" is a negative log-likelihood, as it is in iminuit.
"""
