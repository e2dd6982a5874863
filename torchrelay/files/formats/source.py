"""What a format's reader is given."""

import io
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO

from torchrelay.files.variables import ChannelFileError

HEAD_BYTES = 128
NAMELESS = "0"
"""The name of the array in a file that holds one and gives it none."""


@dataclass(frozen=True)
class Source:
    """An open file and its first bytes. What a reader enters into `stack` stays open as long as the file."""

    path: Path
    file: IO[bytes]
    head: bytes
    stack: ExitStack

    @cached_property
    def size(self) -> int:
        return self.file.seek(0, io.SEEK_END)

    @cached_property
    def archive(self) -> zipfile.ZipFile | None:
        return self.stack.enter_context(zipfile.ZipFile(self.file)) if self.head.startswith(b"PK") else None

    def require(self, size: int) -> None:
        if size > self.size:
            raise ChannelFileError(f"the file is cut off: it has {self.size:,} bytes and needs at least {size:,}")

    def read(self, start: int, length: int) -> bytes:
        self.file.seek(start)
        return self.file.read(length)
