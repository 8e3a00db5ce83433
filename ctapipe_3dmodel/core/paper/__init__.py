"""The 3D model of Lemoine-Goumard, Degrange and Tluczykont (2006), astro-ph/0601373.

In reading order, with the part of the paper that each module implements:

- `equations` has the light model and the likelihood in plain NumPy, one function an equation.
- `photosphere` computes the expected charge of a pixel: section 2.2.2, equation 1 and Appendix 1.
- `likelihood` compares it with the measured charge: Appendix 2.
- `model` joins the two into the -ln L that a minimiser needs: section 2.3.
- `gamma_cuts` selects gamma rays by the depth and the width of the shower: equations 2 and 3.

`photosphere` and `likelihood` are tuned kernels. Each has a *twin* in `equations`: a plain function
with which the tests compare it. ``docs/method.md`` lists where the paper had to be interpreted, and
the subpackage `fitting` explains blocks, rows and workspaces.

The *photosphere* is the Gaussian cloud of the points at which the Cherenkov photons are emitted.
Its centre, the *barycentre*, is taken as the shower maximum. The symbols are:

    σ_L, σ_T    the standard deviations of the photosphere along the axis and across it, in m
    N_c         the number of Cherenkov photons, in photoelectron equivalents (see `equations`)
    ε           the angle between a photon, or a line of sight, and the shower axis
    I(ε), η     the angular distribution of the photons, and the Cherenkov angle
    ζ           the zenith angle
    q, q_th     the measured and the expected charge of a pixel, in p.e.
    S_tel       the mirror area, in m², times the telescope's relative optical efficiency
    Δω_pix, θ   the solid angle of a pixel, and its angle to the optical axis
    L, ℓ        the likelihood of an event, and that of one pixel
"""
