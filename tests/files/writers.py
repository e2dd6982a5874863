"""Writes channel files as MATLAB and other programs do.

A list or an array of objects is a cell array, a dict is a struct, and a `StructArray` is one of structs.
"""

import itertools
import struct

import h5py
import numpy as np
import scipy.io
import torch


def channels(draws=5, pairs=2, sources=3, relay=6, destinations=4):
    rng = np.random.default_rng(0)
    shapes = (draws, pairs, relay, sources), (draws, pairs, destinations, relay)
    return tuple(rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes)


def matlab_order(array):
    """`(n, K, rows, columns)` or `(n, rows, columns)` as MATLAB would hold it, without trailing axes of length one."""
    array = array.transpose((2, 3, 1, 0) if array.ndim == 4 else (1, 2, 0))
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


class StructArray(list):
    """Dicts with the same keys, as in `user(k).H`."""

    def fields(self):
        return {name: [item[name] for item in self] for name in self[0]}


def _cells(value):
    """A list as one row of cells. None for what is no cell array."""
    if isinstance(value, list):
        return object_array(value)[None]
    return value if isinstance(value, np.ndarray) and value.dtype == object else None


def _convert(value, leaf, cell):
    if isinstance(value, dict):
        return {name: _convert(item, leaf, cell) for name, item in value.items()}
    return cell([_convert(item, leaf, cell) for item in value]) if isinstance(value, list) else leaf(value)


def object_array(items):
    cell = np.empty(len(items), object)
    for position, item in enumerate(items):
        cell[position] = item
    return cell


def mat5(path, variables, compress=False):
    def convert(value):
        if isinstance(value, StructArray):
            result = np.empty(len(value), [(name, object) for name in value[0]])
            for name, items in value.fields().items():
                result[name] = object_array(list(map(convert, items)))
            return result
        if isinstance(value, dict):
            return {name: convert(item) for name, item in value.items()}
        return object_array(list(map(convert, value))) if isinstance(value, list) else value

    scipy.io.savemat(path, convert(variables), appendmat=False, do_compression=compress)


def mat7(path, variables):
    mat5(path, variables, compress=True)


def mat73(path, variables):
    numbers = itertools.count()

    def write(group, name, value):
        if isinstance(value, StructArray):
            item, kind = group.create_group(name), "struct"
            for field, inner in value.fields().items():
                del write(item, field, inner).attrs["MATLAB_class"]
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                write(item, field, inner)
        elif (cells := _cells(value)) is not None:
            store = group.file.require_group("#refs#")
            references = [write(store, str(next(numbers)), inner).ref for inner in cells.flat]
            data = np.array(references, h5py.ref_dtype).reshape(cells.shape).T
            item, kind = group.create_dataset(name, data=data), "cell"
        else:
            kind = {"float64": "double", "float32": "single"}.get(value.real.dtype.name, value.real.dtype.name)
            item = group.create_dataset(name, data=(records(value) if np.iscomplexobj(value) else value).T)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def octave_hdf5(path, variables):
    def write(parent, name, value):
        group = parent.create_group(name)
        if isinstance(value, dict | StructArray):
            kind, fields = ("scalar struct", value) if isinstance(value, dict) else ("struct", value.fields())
            for field, inner in fields.items():
                write(group.require_group("value"), field, inner)
        elif (cells := _cells(value)) is not None:
            kind, group["value/dims"] = "cell", cells.shape[::-1]
            for place, inner in enumerate(cells.T.flat):
                write(group["value"], f"_{place:0{len(str(cells.size))}}", inner)
        else:
            kind = "complex matrix" if np.iscomplexobj(value) else "matrix"
            group["value"] = (records(value) if np.iscomplexobj(value) else value).T
        group["type"], group.attrs["OCTAVE_NEW_FORMAT"] = np.bytes_(kind), np.uint8(1)

    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            write(file, name, value)


def npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


def text(path, matrix):
    """As Octave's `csvwrite`."""
    path.write_text("".join(",".join(f"{x.real:.17g}{x.imag:+.17g}i" for x in row) + "\n" for row in matrix))


def records(array, fields=("real", "imag"), part=None):
    result = np.empty(array.shape, [(field, part or array.real.dtype) for field in fields])
    result[fields[0]], result[fields[1]] = array.real, array.imag
    return result


def hdf5(path, variables):
    def write(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(path, "w") as file:
        write(file, variables)


def npz(path, variables):
    with open(path, "wb") as file:
        np.savez_compressed(file, **variables)


def pt(path, variables, **options):
    torch.save(_convert(variables, lambda x: torch.from_numpy(x.copy()), list), path, **options)


def old_pt(path, variables):
    pt(path, variables, _use_new_zipfile_serialization=False)


def mat5_element(kind, payload, order="<"):
    return struct.pack(f"{order}II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def mat5_matrix(name, shape, values=(), order="<"):
    """A complex double matrix in the v5 format, from the format's specification."""
    values = np.asarray(values, complex)
    parts = [
        (6, struct.pack(f"{order}II", 0x0806, 0)),
        (5, struct.pack(f"{order}{len(shape)}i", *shape)),
        (1, name.encode()),
        (9, values.real.astype(f"{order}f8").tobytes("F")),
        (9, values.imag.astype(f"{order}f8").tobytes("F")),
    ]
    return mat5_element(14, b"".join(mat5_element(kind, payload, order) for kind, payload in parts), order)


def mat5_header(order="<"):
    return b"MATLAB 5.0 MAT-file".ljust(124) + (b"\x00\x01IM" if order == "<" else b"\x01\x00MI")


MATLAB = [mat5, mat7, mat73, octave_hdf5]
NESTING = [*MATLAB, pt]
ALL = [*NESTING, hdf5, npz, old_pt]
