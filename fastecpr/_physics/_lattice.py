"""A crystal's image, from the sheared voxels of a rocking curve to cubes in the laboratory."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from fastecpr._physics._phase import unwrapped

# Cubes are made larger if there would be more than so many along a side.
_MOST_SIDE = 256


class Crystal(NamedTuple):
    """On a grid of cubes around the support, indexed by the laboratory's x, y and z.

    Attributes:
        image: complex, without the mean slope of its phase, which only says where the peak lay.
        displacement: of the lattice along the Bragg vector, in metres; NaN outside the support.
        support: booleans.
        voxel_size: in metres.
    """

    image: NDArray[Any]
    displacement: NDArray[Any]
    support: NDArray[Any]
    voxel_size: float


def without_slope(image: NDArray[Any]) -> NDArray[Any]:
    """A complex image whose phase has no mean slope, and no mean."""
    places = np.ix_(*map(np.arange, image.shape))
    for axis in range(image.ndim):
        slope = np.angle(np.vdot(np.roll(image, 1, axis), image))
        image = image * np.exp(-1j * slope * places[axis])
    return np.asarray(image * np.exp(-1j * np.angle(np.vdot(abs(image), image))), np.complex64)


def crystal_of(
    image: NDArray[Any], support: NDArray[Any], voxel_vectors: NDArray[Any], peak: NDArray[Any]
) -> Crystal:
    """The rows of `voxel_vectors` are the steps along the image's axes."""
    used = np.argwhere(support) if support.any() else np.zeros((1, 3))
    bounds = zip(used.min(0) - 2, used.max(0) + 2, strict=True)
    corners = np.array(list(itertools.product(*bounds))) @ voxel_vectors
    first, span = corners.min(0), np.ptp(corners, axis=0)
    to_voxels = np.linalg.inv(voxel_vectors).T
    # As fine as the finest spacing of the voxels' planes.
    size = float(max(1 / np.linalg.norm(to_voxels, axis=1).max(), span.max() / _MOST_SIDE))
    shape = tuple(math.ceil(each / size) + 1 for each in span)
    mapping = size * to_voxels, to_voxels @ first, shape
    inside = scipy.ndimage.affine_transform(support.astype(np.float32), *mapping, order=1) > 0.5
    cubes = scipy.ndimage.affine_transform(without_slope(image), *mapping, order=3) * inside
    displacement = unwrapped(cubes, inside) / (-2 * np.pi * np.linalg.norm(peak))
    return Crystal(cubes, displacement.astype(np.float32), inside, size)


def strain_of(crystal: Crystal, peak: NDArray[Any]) -> NDArray[Any]:
    """Return the displacement's slope along the Bragg vector. It needs no unwrapping."""
    strain, image = np.zeros(crystal.image.shape), crystal.image
    for axis, part in enumerate(peak):
        # At the surface one of the two steps is zero, so the difference is one-sided there.
        steps = np.roll(image, -1, axis) * image.conj()
        strain += part * np.angle(steps + np.roll(steps, 1, axis))
    strain /= -2 * np.pi * crystal.voxel_size * (peak @ peak)
    return np.where(crystal.support, strain, np.nan).astype(np.float32)
