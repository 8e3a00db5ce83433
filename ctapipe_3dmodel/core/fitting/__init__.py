"""The maximum-likelihood fit of a shower's eight parameters, for any light model.

In reading order:

- `seed` estimates starting values from the Hillas moments of the images.
- `objective` defines what a light model must provide, and evaluates its -ln L.
- `line_of_sight` describes how a pixel sees the shower axis, and applies the chain rule.
- `minimiser` holds what both minimisers share: stopping criteria, result and covariance.
- `fisher_scoring` is the default minimiser, and `scoring_step` computes one of its steps.
- `migrad` runs MINUIT on the same likelihood, as the paper did.

``geometry/parameters.py`` defines the parameters and the fit frame. These terms recur:

- L is the likelihood of an event, and ℓ that of one pixel. A *cost* is -ln L or -ln ℓ.
- The *barycentre* is the centre of the region that emits the light. It is the shower maximum.
- A *start* is a set of starting parameters, and a *descent* is the minimisation from one start.
  A *seed* is a start from `seed`.
- The *step scale* of a parameter is its entry in ``PARAMETER_STEP_SCALES``.
- A *block* is a record that holds up to ``BLOCK_SIZE`` pixels of one event. It has a *row* for
  each quantity, with a *slot* for each pixel; see ``camera/pixel_blocks.py``.
- A *workspace* holds the intermediate results for one block, in rows of the same kind.
"""
