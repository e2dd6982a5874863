"""Cut and altered files load, or raise `ValueError`."""

import random

import h5py
import numpy as np
import pytest

from tests.files import writers
from tests.files.outcomes import attempt
from tests.files.writers import StructArray, channels

H, G = channels(2, 3, 1, 2, 1)
USERS = StructArray({"H": H[:, k], "note": "ab", "cell": [np.eye(1)]} for k in range(3))
SAMPLES = {
    "text": lambda path: path.write_text('Title\nsep\n"1,5e-3+2i";(1-2j)\n3 + 4i;NaN\n', "utf-16"),
    "csv": lambda path: path.write_text(",0,1\n0,1.5+2i,3\n1,-4e-2,5j\n"),
    "npy": lambda path: writers.npy(path, H),
    "mat5": lambda path: writers.mat5(path, {"user": USERS}),
    "mat7": lambda path: writers.mat7(path, {"user": USERS}),
}


def altered(content, rng):
    content, place = bytearray(content), rng.randrange(len(content))
    way = rng.randrange(4)
    if way == 0:
        return content[:place]
    if way == 1:
        return content[:place] + content[rng.randrange(len(content)) :]
    for _ in range(way - 1):
        content[rng.randrange(len(content))] = rng.choice([rng.randrange(256), rng.randrange(20), *b',;"\n'])
    return content


@pytest.mark.parametrize("sample", SAMPLES)
def test_only_value_errors(paths, sample):
    SAMPLES[sample](paths[0])
    writers.npy(paths[1], G if sample[0] in "nm" else np.ones((1, 2)))
    layout = {"t": "rc", "c": "rc", "n": "nkrc", "m": "nrc/nkrc"}[sample[0]]
    assert attempt(paths, layout=layout)[0] is not None
    content, rng, refused = paths[0].read_bytes(), random.Random(0), 0
    for _ in range(150):
        paths[0].write_bytes(altered(content, rng))
        loaded, message = attempt(paths, layout=layout)
        refused += loaded is None
        assert loaded is not None or "up.data" in message
    assert refused > 30


@pytest.mark.parametrize("replacement", [np.bytes_("cell"), np.bytes_("struct"), np.bytes_(b"\xff"), [-1, 9], None])
def test_each_member_of_an_octave_file_replaced(path, replacement):
    writers.octave_hdf5(path, {"s": {"H": [H[0, 0]]}, "G": G[0, 0]})
    content, members = path.read_bytes(), []
    with h5py.File(path) as file:
        file.visit(members.append)
    refused = 0
    for member in members:
        path.write_bytes(content)
        with h5py.File(path, "a") as file:
            del file[member]
            if replacement is not None:
                file[member] = replacement
        refused += attempt(path)[0] is None
    assert refused > len(members) / 2
