"""Signs, in ordinary events, that an instrument is not as its file says."""
