"""Why a run store cannot be used, and what to do about it."""

import errno
import os
import sqlite3
from pathlib import Path

_ELSEWHERE = "with store= in Python or --store PATH on the command line"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


def in_use(path: Path) -> ValueError:
    """Something else holds the store."""
    return ValueError(
        f"The run store {path} is in use by another process. Wait for it to end, or use "
        "another store."
    )


def foreign(path: Path) -> ValueError:
    """The file is somebody else's."""
    return ValueError(
        f"{path} is not a run store, and is left as it is. Name another file, {_ELSEWHERE}."
    )


def damaged(path: Path, cause: object) -> ValueError:
    """The file was a store, or may have been."""
    return ValueError(
        f"{path} cannot be used as a run store: it is damaged, or is another kind of file "
        f"({cause}). It is left as it is. Restore it from a backup; or save its readable "
        "runs, as docs/files.md shows; or start again by moving it aside, or by naming "
        f"another file {_ELSEWHERE}."
    )


def explain(path: Path, error: sqlite3.Error, *, holding: bool) -> ValueError:
    """SQLite's error in the user's terms. `holding` says that this process has the lock."""
    name = getattr(error, "sqlite_errorname", "")
    # SQLite reports a refusal of all locks as "busy" on NFS, and "disk I/O" on Lustre.
    locking = name.startswith(("SQLITE_BUSY", "SQLITE_IOERR"))
    refusal = _lock_refusal(path) if locking and not holding else None
    if refusal or (name.startswith("SQLITE_IOERR") and name.endswith("LOCK")):
        return ValueError(
            f"The run store {path} is on a file system that gives no file locks "
            f"({refusal or error}), as NFS does without its lock service, and Lustre "
            f"without the flock mount option. Put the store on a local disk, {_ELSEWHERE}."
        )
    if name.startswith("SQLITE_BUSY"):
        return in_use(path)
    if name.startswith(
        (
            "SQLITE_IOERR",
            "SQLITE_FULL",
            "SQLITE_READONLY",
            "SQLITE_CANTOPEN",
            "SQLITE_PERM",
        )
    ):
        advice = (
            "It is a folder; name a file"
            if path.is_dir()
            else "Check that its disk has room, and that you may write to it and its "
            "folder; or put the store elsewhere"
        )
        return ValueError(
            f"{path} cannot be used as a run store: {error}. {advice}, {_ELSEWHERE}."
        )
    return damaged(path, error)


def _lock_refusal(path: Path) -> str | None:
    """The system's words if it cannot lock this file at all.

    Closing a file drops every lock that the process has on it, so it must hold none.
    """
    if os.name != "posix":
        return None
    import fcntl

    try:
        with path.open("rb") as file:
            # SQLite never locks the first byte, so this disturbs no other process.
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
    except OSError as error:
        return error.strerror if error.errno in _NO_LOCKS else None
    return None
