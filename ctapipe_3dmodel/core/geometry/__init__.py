"""The frames, the air, and a shower's parameters in them."""
