"""The model of Lemoine-Goumard, Degrange and Tluczykont (2006), astro-ph/0601373."""
