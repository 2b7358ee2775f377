def pixel_deviation(*a):
    return None
