"""What is learned from simulations: its file, where it holds, its use and its training."""
