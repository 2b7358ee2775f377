"""Data that the project makes itself: a phantom, its acquisition, the paper's experiments."""
