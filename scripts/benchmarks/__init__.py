"""The sections of scripts/benchmark.py. Each takes series by name and a scratch folder."""
