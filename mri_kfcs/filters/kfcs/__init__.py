"""The default filter: the paper's steps, each made soft, for images that are only compressible."""
