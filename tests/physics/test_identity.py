"""An operator is known by its values."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fastecpr import OSF, NearField, Ptychography, Rocking
from fastecpr._physics._identity import fingerprint


def operators(change):
    places = np.random.default_rng(0).uniform(0, 30, (2000, 2))
    places[1000, 0] += change
    optics = {"distance": 1, "pixel_size": 5e-5, "energy": 9e3}
    rocking = Rocking(detector_angles=(10, 30 + change), step=0.01, axis="y", **optics)
    return [
        Ptychography(places, np.ones((8, 8))),
        NearField((32, 32), fresnel_numbers=[0.1 + change], focus="refine"),
        OSF((8, 8, 8), domain="complex", rocking=rocking),
    ]


@given(st.floats(1e-9, 1e-3))
def test_any_change_of_a_value_shows_and_a_copy_does_not(change):
    for first, same, other in zip(operators(0), operators(0), operators(change), strict=True):
        copied = pickle.loads(pickle.dumps(first))
        assert fingerprint(first) == fingerprint(same) == fingerprint(copied) != fingerprint(other)
