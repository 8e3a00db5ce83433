"""The table-wise reader and writer: whole DL1 files in, DL2 files out."""
