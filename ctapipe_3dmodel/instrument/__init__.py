"""ctapipe's descriptions of telescopes and atmospheres, turned into the core's arrays."""
