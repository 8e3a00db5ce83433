"""Numerical building blocks, which know nothing about showers.

- `compiled` has the decorators that mark functions for compilation with numba.
- `cache` finds the folder for the compiled code, and lets parallel jobs share it.
- `parallel_compilation` fills that folder before the first fit, with processes that run
  `compilation_worker`.
- `vector_math` has exp and log in a form that vectorises.
- `normal_distribution` has the logarithm of the cumulative normal distribution.
- `algebra` solves small linear systems and searches arrays, inside compiled code.
- `neural_network` evaluates the small neural networks of a calibration.
"""
