"""Many scans at once: finding them, sharing them out, resuming, and summing up."""
