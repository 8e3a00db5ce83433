"""Atomic output: a file appears under its name only when it is complete.

The content goes to a hidden file in the same folder, which is then renamed. An error or an
interruption therefore never leaves a partial file that looks finished. A process that is killed
may leave the hidden file behind, with the suffix ``.partial``.
"""

import gzip
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

#: The temporary name repeats at most this many characters of the final name. The value is chosen
#: to keep the temporary name below the limit of common file systems, which is 255 bytes. A
#: character takes up to 4 bytes.
_MAX_NAME_LENGTH = 59
#: Random hexadecimal digits in the temporary name, so that parallel jobs use different files.
_N_RANDOM_DIGITS = 8


@contextmanager
def atomic_output(path: Path) -> Iterator[Path]:
    """Provide a temporary path, and rename it to ``path`` if the ``with`` block succeeds.

    If the block raises, the temporary file is removed and an existing ``path`` is unchanged.

    Parameters
    ----------
    path
        The final name of the file. Its folder is created if necessary.

    Yields
    ------
    pathlib.Path
        A hidden name in the same folder. The block must write this file and close it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    random_digits = uuid.uuid4().hex[:_N_RANDOM_DIGITS]
    temporary_path = path.with_name(f".{path.name[:_MAX_NAME_LENGTH]}.{random_digits}.partial")
    try:
        yield temporary_path
        # The content must reach the disk before the new name does, in case the machine fails.
        with open(temporary_path, "rb+") as written_file:
            os.fsync(written_file.fileno())
        os.replace(temporary_path, path)
    finally:
        temporary_path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a text file atomically, in UTF-8.

    Parameters
    ----------
    path
        The file. An existing one is replaced.
    text
        Its content.
    """
    with atomic_output(path) as temporary_path:
        temporary_path.write_text(text, encoding="utf-8")


def write_fits(path: Path, hdus: Any) -> None:
    """Write a FITS file atomically.

    Parameters
    ----------
    path
        The file. An existing one is replaced. It is compressed if its name ends in ``.gz``.
    hdus
        Its content, as an `astropy.io.fits.HDUList`.
    """
    buffer = io.BytesIO()
    hdus.writeto(buffer)
    content = buffer.getvalue()
    # astropy would decide on compression by the suffix, which the temporary name does not have.
    if path.suffix == ".gz":
        content = gzip.compress(content)
    with atomic_output(path) as temporary_path:
        temporary_path.write_bytes(content)
