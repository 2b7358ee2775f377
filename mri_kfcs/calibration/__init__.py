"""What is learned about the receiver: noise, whitening, compression and coil maps."""
