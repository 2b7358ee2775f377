"""Compiled loops over *planes*: float32 arrays (..., y, x) with real and imaginary parts apart.

Nothing here knows about MRI files, filters or PyLops. No result depends on the number of threads.
"""
