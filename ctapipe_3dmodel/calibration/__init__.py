"""A calibration: its file, where it holds, and its use."""
