"""A file for each method. Each has ``step``, from one frame's Measurement to its Estimate."""
