"""Files that are replaced whole or not at all, and read back without running code."""

import io
import os
import pickle
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch


def previous_version(path: Path) -> Path:
    """Where ``keep_previous`` leaves the file that a save replaced."""
    return path.with_name(f"{path.stem}.previous{path.suffix}")


def write_atomically(path: Path, content: bytes | memoryview, *, keep_previous: bool = False) -> None:
    """Replace ``path``, so that a crash at any moment leaves either its old content or the new."""
    # A fixed name, so that what a killed process leaves behind is reused and does not pile up.
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if keep_previous and path.exists():
            _duplicate(path, previous_version(path))
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise OSError(
            error.errno,
            f"cannot write {path}: {error.strerror}. What was saved before is intact; "
            "free some space or choose another folder.",
        ) from error
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _duplicate(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)


def check_format(path: Path, content: Any, kind: str, version: int) -> None:
    """Raise unless ``content`` is a mapping marked as a ``kind`` file of a version that can be read."""
    if not isinstance(content, dict) or content.get("format") != f"torchis {kind}":
        raise ValueError(f"{path} is not a torchis {kind} file.")
    if content.get("version") != version:
        raise ValueError(
            f"{path} has format version {content.get('version')!r}, and this torchis reads version {version}. "
            "Use the release that wrote it, or a later one."
        )


def save_state(path: Path, kind: str, version: int, state: dict[str, Any], *, keep_previous: bool = False) -> None:
    """Atomically write tensors and plain values, marked with their kind and format version."""
    buffer = io.BytesIO()
    torch.save({"format": f"torchis {kind}", "version": version, **state}, buffer)
    write_atomically(path, buffer.getbuffer(), keep_previous=keep_previous)


def load_state(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read what :func:`save_state` wrote, onto the CPU. It never unpacks to more than the file's size."""
    with path.open("rb") as file:
        try:
            # torch.load verifies no checksum, so a flipped bit would pass for a weight.
            with zipfile.ZipFile(file) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > os.fstat(file.fileno()).st_size:
                    raise ValueError("it claims more data than it holds")
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            file.seek(0)
            state = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds objects other than tensors and plain values. Loading those could run code, "
                "so it was not opened."
            ) from error
        except Exception as error:
            earlier = previous_version(path)
            cure = f"Copy {earlier} over it to go back one save." if earlier.exists() else "Restore or delete it."
            raise ValueError(f"{path} is truncated or damaged ({str(error)[:80]}). {cure}") from error
    check_format(path, state, kind, version)
    return state
