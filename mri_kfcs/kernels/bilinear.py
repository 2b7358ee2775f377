"""The product of images (group, y, x) and coil maps (y, coil, x), linearised; all complex."""

from __future__ import annotations

import numpy as np

from mri_kfcs.kernels.compiler import serial_kernel


@serial_kernel
def product_change(
    images: np.ndarray, maps: np.ndarray, of_images: np.ndarray, of_maps: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """out (group, y, coil, x) = maps · of_images + images · of_maps."""
    groups, ny, coils, nx = out.shape
    for group in range(groups):
        for y in range(ny):
            z, dz = images[group, y], of_images[group, y]
            for coil in range(coils):
                s, ds, made = maps[y, coil], of_maps[y, coil], out[group, y, coil]
                for x in range(nx):
                    made[x] = s[x] * dz[x] + z[x] * ds[x]


@serial_kernel
def product_adjoint(
    images: np.ndarray, maps: np.ndarray, seen: np.ndarray, of_images: np.ndarray,
    of_maps: np.ndarray,
) -> None:  # fmt: skip
    """Add the adjoint of :func:`product_change` of ``seen`` to the last two."""
    groups, ny, coils, nx = seen.shape
    for group in range(groups):
        for y in range(ny):
            z, dz = images[group, y], of_images[group, y]
            for coil in range(coils):
                s, ds, given = maps[y, coil], of_maps[y, coil], seen[group, y, coil]
                for x in range(nx):
                    dz[x] += s[x].conjugate() * given[x]
                for x in range(nx):
                    ds[x] += z[x].conjugate() * given[x]
