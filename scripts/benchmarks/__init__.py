"""The sections of scripts/benchmark.py. Each takes a ``Bench``, and prints tables."""
