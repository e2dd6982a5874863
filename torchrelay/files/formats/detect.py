"""Choose a file's reader by its content, and not by its extension."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torchrelay.files.formats.hdf5 import read_hdf5
from torchrelay.files.formats.mat5 import read_mat5
from torchrelay.files.formats.npy import read_npy, read_npz
from torchrelay.files.formats.pt import read_pt
from torchrelay.files.formats.source import HEAD_BYTES, Source
from torchrelay.files.formats.text import read_text
from torchrelay.files.variables import ChannelFileError, Variables, reporting_damage

# Each returns the variables of a `Source`, or None if the format is not its own. Text has no mark, so it comes last.
READERS = (read_pt, read_npz, read_npy, read_hdf5, read_mat5, read_text)
_ADVICE = {
    b"MATLAB": "the file is cut off or damaged inside its header",
    b"# Created by Octave": "this is Octave's text format; save it with save('-v7', path, 'H', 'G')",
    b"Octave-1-": "this is Octave's binary format; save it with save('-v7', path, 'H', 'G')",
    b"\x1f\x8b": "this is a gzip archive; unpack it first",
    b"PK": "this zip archive is neither a .npz nor a .pt file; unpack it first, or save a spreadsheet as CSV",
    b"\x80": "the file holds pickled objects, which are never loaded; save it with numpy.savez(path, H=H, G=G)",
}


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The top-level variables of a file, with their axes as the program that saved them showed them."""
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        source = Source(path, file, file.read(HEAD_BYTES), stack)
        with reporting_damage():
            variables = next((found for read in READERS if (found := read(source)) is not None), None)
        if variables is None:
            raise ChannelFileError(_unknown(source.head))
        yield variables


def _unknown(head: bytes) -> str:
    if not head:
        return "the file is empty"
    expected = (
        f"expected a .mat (v5 to v7.3), .npz, .npy, .pt, HDF5 or text file, got one that starts with {head[:24]!r}"
    )
    return next((advice for mark, advice in _ADVICE.items() if head.startswith(mark)), expected)
