"""The settings of a reconstructor, and the engine that turns images into DL2 rows with them."""
