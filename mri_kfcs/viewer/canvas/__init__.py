"""Our layers in a napari viewer: their places, names and captions, and what is drawn on them."""
