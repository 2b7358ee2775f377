"""The one road that every door takes: job, scan, slice, frame, and the report of it."""
