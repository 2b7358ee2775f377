"""What there is to show: files, runs and their pictures, as arrays. None of it needs Qt."""
