"""Formats that hold scanner readouts, and how readouts become frames."""
