"""The table entrance: whole DL1 files in, DL2 files out."""
