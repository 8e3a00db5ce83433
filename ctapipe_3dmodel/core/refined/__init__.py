"""The refined model: several Gaussians on one axis, shaped by the air around them."""
