"""What an output holds of a volume, beyond its image."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from fastecpr._base._phase import unwrapped_within
from fastecpr._files._stored import Values
from fastecpr._physics._lattice import Crystal, crystal_of


def crystal_in(record: Mapping[str, Values]) -> Crystal | None:
    """None unless its geometry is known."""
    if "voxel_vectors" not in record:
        return None
    names = "image", "support", "voxel_vectors", "bragg_vector"
    return crystal_of(*(record[name] for name in names))


def add_crystal(entry: h5py.Group, crystal: Crystal) -> None:
    """As the next of the entry's images."""
    count = sum(name.startswith("image_") for name in entry)
    group = entry.create_group(f"image_{count + 1}")
    group["data_space"], group["data_type"] = "real", "amplitude"
    # CXI's slowest axis is z.
    group["data"], group["displacement"] = crystal.image.T, crystal.displacement.T
    group["data"].attrs["axes"] = "z:y:x"
    group["displacement"].attrs["units"] = "m"
    group["image_size"] = np.multiply(crystal.image.shape, crystal.voxel_size)


def write_vti(path: Path, record: Mapping[str, Values]) -> None:
    """VTK's image data: in nanometres if the geometry is known, and else in voxels."""
    # Imported here, since few runs need it.
    from pyevtk.hl import imageToVTK

    if (crystal := crystal_in(record)) is None:
        image, size = record["image"].T, 1.0
        fields = {"phase": unwrapped_within(image, record["support"].T)}
    else:
        image, size = crystal.image, 1e9 * crystal.voxel_size
        fields = {"phase": np.angle(image), "displacement_nm": 1e9 * crystal.displacement}
    arrays = {"modulus": abs(image), **fields}
    points = {
        name: np.ascontiguousarray(np.nan_to_num(x), np.float32) for name, x in arrays.items()
    }
    imageToVTK(str(path.with_suffix("")), spacing=(size,) * 3, pointData=points)
