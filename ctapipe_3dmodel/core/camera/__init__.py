"""From the charges in cameras to the pixels that are fitted."""
