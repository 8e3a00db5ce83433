"""The physics, on plain arrays: metres, radians, photoelectrons, g/cm², TeV.

Nothing here imports ctapipe or astropy, and nothing here is public API.
"""
