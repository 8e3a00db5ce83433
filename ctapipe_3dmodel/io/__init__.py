"""Reading and writing: ctapipe's events, and the tables of its DL1 files."""
