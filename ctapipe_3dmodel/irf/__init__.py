"""Instrument response functions (IRFs), made from Monte Carlo simulations."""
