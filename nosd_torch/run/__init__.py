"""The loop around an optimizer: growth, stopping, checkpoints and logs."""
