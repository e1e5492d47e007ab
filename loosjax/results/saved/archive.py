"""The file: a zip archive of one JSON document and the NumPy arrays that it names."""

import contextlib
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np

from loosjax import __version__
from loosjax.atomic import atomically, real_path
from loosjax.backend import require_memory
from loosjax.building.choices import FilePath
from loosjax.errors import InputError

FORMAT = "loosjax fit"
VERSION = 3
"""The newest, which is raised only by a change that an older release would misread."""
_DOCUMENT = "fit.json"
_MOST_PACKING = 400
"""How many times its own size a file may unpack to. `write` reaches 230 on zeros."""
_SPARE_BYTES = 50_000_000
_MOST_TEXT_PACKING = 30
_SPARE_TEXT = 2_000_000
_BYTES_PER_CHARACTER = 40
"""What parsing JSON may take."""
_TOO_LARGE = "it unpacks to far too large a size for a fit"
_FAULTS = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    RuntimeError,
    OSError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Unreadable(InputError):
    """A refusal that says all there is to say, and so is not reported as damage."""


def write(
    path: FilePath,
    document: dict[str, Any],
    arrays: Sequence[np.ndarray],
    overwrite: bool,
    version: int = 1,
) -> None:
    """Write the file, whole or not at all."""
    head = {"format": FORMAT, "version": version, "written_by": __version__}
    text = json.dumps(head | document, indent=1, allow_nan=False)
    with (
        atomically(path, overwrite=overwrite) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, text)
        for number, array in enumerate(arrays):
            with archive.open(_member(number), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, (1, 0), allow_pickle=False)


class Archive:
    """An open file whose format, version and size have been checked."""

    def __init__(self, archive: zipfile.ZipFile, name: str, file_size: int) -> None:
        self._archive = archive
        self._unread = set(archive.namelist())
        self._bytes_left = _SPARE_BYTES + _MOST_PACKING * file_size
        if _DOCUMENT not in self._unread:
            raise _not_a_fit(name)
        size = sum(member.file_size for member in archive.infolist())
        text_size = archive.getinfo(_DOCUMENT).file_size
        most_text = _SPARE_TEXT + _MOST_TEXT_PACKING * file_size
        if size > self._bytes_left or text_size > most_text:
            raise ValueError(_TOO_LARGE)
        try:
            numbers = (2 * size + _BYTES_PER_CHARACTER * text_size) / 8
            require_memory(numbers, f"Loading {name}", "Use a larger machine.")
        except InputError as error:
            raise Unreadable(str(error)) from None
        with self._open(_DOCUMENT) as file:
            self.document: dict[str, Any] = json.loads(file.read(text_size))
        if self.document["format"] != FORMAT:
            raise _not_a_fit(name)
        if type(version := self.document["version"]) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise Unreadable(
                f"{name} has format version {version}, and loosjax {__version__} reads "
                f"up to {VERSION}. Upgrade it: pip install --upgrade loosjax"
            )

    def array(self, number: int) -> np.ndarray:
        """An array, read to its end so that the checksum is verified."""
        with self._open(name := _member(number)) as file:
            if np.lib.format.read_magic(file) != (1, 0):
                raise ValueError(f"array {number} has an unknown header")
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            length = self._archive.getinfo(name).file_size - file.tell()
            if dtype.kind not in "biufU" or math.prod(shape) * dtype.itemsize != length:
                raise ValueError(f"array {number} has the wrong type or length")
            # Any array may be turned into doubles, and an empty one has rows too.
            rows = math.prod(max(abs(side), 1) for side in shape)
            self._bytes_left -= rows * max(dtype.itemsize, 8)
            if self._bytes_left < 0:
                raise ValueError(_TOO_LARGE)
            file.seek(0)
            array = np.lib.format.read_array(file, allow_pickle=False)
        return array.astype(dtype.newbyteorder("="), copy=False)

    def _open(self, name: str) -> IO[bytes]:
        """A member. Each serves once, so that a short list cannot multiply it."""
        if name not in self._unread:
            raise ValueError(f"{name:.40} is absent, or is used twice")
        self._unread.remove(name)
        packing = self._archive.getinfo(name).compress_type
        if packing not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is packed by another method than deflate")
        return self._archive.open(name)


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[Archive]:
    """The file. Whatever goes wrong while it is open is reported as damage to it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a saved fit, not a {type(path).__name__}.")
    name = repr(str(path))
    source = real_path(path)
    try:
        if not source.is_file():
            raise InputError(f"There is no file {name}. Check the path.")
        file = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot open {name}: {error.strerror}.") from None
    with file:
        if file.read(2) != b"PK":
            raise _not_a_fit(name)
        try:
            with zipfile.ZipFile(file) as archive:
                yield Archive(archive, name, source.stat().st_size)
        except Unreadable:
            raise
        except MemoryError:
            raise Unreadable(
                f"Loading {name} needs more memory than this process may take. Use a "
                "larger machine, or raise the job's limit."
            ) from None
        except _FAULTS as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{name} is damaged or cut short ({cause.rstrip('.'):.300}). Copy it "
                "again, or fit the model again and save it anew."
            ) from None


def _member(number: int) -> str:
    return f"arrays/{number}.npy"


def _not_a_fit(name: str) -> InputError:
    return Unreadable(
        f"{name} is not a saved fit. Make one with loosjax fit -o, or result.save()."
    )
