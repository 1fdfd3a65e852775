"""Write files whole or not at all, and refuse stored formats that this version does not know."""

import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from asyncsim.errors import InputError, RunError


def refuse_existing(path: Path, overwrite: bool) -> None:
    if not overwrite and path.exists():
        raise InputError(
            f"{path} exists; choose another place, or give --overwrite or overwrite=True"
        )


def write(path: Path, content: bytes, *, overwrite: bool = False) -> None:
    write_all({path: content}, overwrite=overwrite)


def write_all(files: Mapping[Path, bytes], *, overwrite: bool = False) -> None:
    """For files that belong together: none is put in place until all are safely on the disk."""
    drafts = {path: path.parent / f".draft-{secrets.token_hex(8)}" for path in files}
    for path in files:
        refuse_existing(path, overwrite)
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("xb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            _put_in_place(draft, path, overwrite)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}; earlier files are unchanged"
        ) from error
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def _put_in_place(draft: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        # Unlike a rename, a link fails if another process has written the file meanwhile.
        with suppress(OSError):  # or if the file system has no links
            os.link(draft, path)
            return
        refuse_existing(path, overwrite)
    draft.replace(path)


def check_format(path: Path, found: object, newest: int) -> None:
    if not isinstance(found, int) or not 1 <= found <= newest:
        raise InputError(
            f"{path} has format {found!r}, and this version reads up to {newest}; upgrade asyncsim"
        )
