"""Output that appears under its name only when it is whole."""

import gzip
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def atomic_output(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside ``path``, and move it there if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write a text file in UTF-8, whole or not at all."""
    with atomic_output(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_fits(path: Path, hdus: Any) -> None:
    """Write an ``HDUList``, compressed if the name says so, whole or not at all."""
    hdus.writeto(data := io.BytesIO())
    with atomic_output(path) as partial:
        content = data.getvalue()
        partial.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
