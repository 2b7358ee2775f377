"""The numerics of each method, on normalised measurements. ``kfcs/`` is the default."""
