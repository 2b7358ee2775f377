"""Files in and out. Readers return a Scan or an ImageSeries, and nothing else."""

from mri_kfcs.io.reading import read, read_images
from mri_kfcs.io.writing import write

__all__ = ["read", "read_images", "write"]
