"""Formats that hold plain arrays, and how arrays become scans."""
