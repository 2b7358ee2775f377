"""Formats that hold pictures only."""
