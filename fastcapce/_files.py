"""Writing a file so that a crash leaves either the old one or the whole new one."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Write or replace a file. An old one keeps its mode, its owner and any symbolic link to it."""
    with _naming(path):
        old = path.stat() if path.exists() else None
        if old is not None and not stat.S_ISREG(old.st_mode):  # A pipe or a device must stay one.
            path.write_bytes(content)
            return
        target = Path(os.path.realpath(path))
        with _draft(target, content, old) as draft:
            draft.replace(target)


def write_once(path: Path, content: bytes) -> None:
    """Write a file unless it exists. Of several writers at once, exactly one does."""
    with _naming(path), _draft(path, content, None) as draft, suppress(FileExistsError):
        try:
            os.link(draft, path)
        except FileExistsError:
            return
        except OSError:  # Some file systems have no hard links, but all can create exclusively.
            path.touch(exist_ok=False)
            draft.replace(path)


@contextmanager
def _draft(path: Path, content: bytes, old: os.stat_result | None) -> Iterator[Path]:
    """Yield a hidden file beside `path`, once the content is safely on disk."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no directory {path.parent}.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if old is not None:
                _inherit(draft, old)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def _inherit(draft: Path, old: os.stat_result) -> None:
    # Only root may give a file away, but anyone may keep a group of their own.
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    if draft.stat().st_mode != old.st_mode:
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let the system's errors name the file that was asked for, and not a draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
