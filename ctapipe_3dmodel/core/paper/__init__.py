"""The 3D model of Lemoine-Goumard, Degrange and Tluczykont (2006), astro-ph/0601373.

In reading order, with the part of the paper that each module implements:

- `equations` has the light model and the likelihood in plain NumPy, one function an equation.
- `photosphere` computes the expected charge of a pixel: section 2.2.2, equation 1 and Appendix 1.
- `likelihood` compares it with the measured charge: Appendix 2.
- `model` joins the two into the -ln L that a minimiser needs: section 2.3.
- `gamma_cuts` selects gamma rays by the depth and the width of the shower: equations 2 and 3.

`photosphere` and `likelihood` are tuned kernels, and the tests compare them with `equations`.
``docs/method.md`` lists where the paper had to be interpreted.
"""
