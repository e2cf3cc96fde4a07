"""Output that appears whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pysae_bridge._errors import InputError
from pysae_bridge._signals import unwinding_on_signals

#: The mode of a file that holds confidential rows.
OWNER_ONLY = 0o600

_REMEDIES = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some space, or write to another disk.",
    errno.EACCES: "Close the file if another program has it open, or choose a folder that you may write to.",
    errno.EROFS: "Choose a folder that you may write to.",
}


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, private: bool = False) -> Iterator[Path]:
    """Yield a temporary path, with the target's suffix, that replaces ``path`` if the block succeeds."""
    with atomic_write_all([path], private=private) as (temporary,):
        yield temporary


@contextmanager
def atomic_write_all(
    paths: Sequence[str | os.PathLike[str]], *, private: bool = False
) -> Iterator[list[Path]]:
    """Yield one temporary path for each target; either every target is replaced, or none is.

    Missing folders are created. An ``OSError`` becomes an ``InputError`` that names the targets.
    A file that is ``private``, or that its writer made so, is readable by its owner alone. Any other keeps
    the permissions of the file that it replaces.
    """
    with unwinding_on_signals():
        yield from _replacing(paths, OWNER_ONLY if private else 0o666)


def _replacing(paths: Sequence[str | os.PathLike[str]], mode: int) -> Iterator[list[Path]]:
    names = ", ".join(f"'{os.fspath(path)}'" for path in paths)
    temporaries: list[Path] = []
    try:
        targets = [checked_target(path) for path in paths]
        if len(set(targets)) < len(targets):
            raise InputError(f"The outputs {names} name the same file twice. Give each its own name.")
        for path, target in zip(paths, targets, strict=True):
            target.parent.mkdir(parents=True, exist_ok=True)
            temporaries.append(_beside(target, Path(path).suffixes))
            temporaries[-1].touch(mode, exist_ok=False)
        yield list(temporaries)
        for temporary, target in zip(temporaries, targets, strict=True):
            with temporary.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists() and temporary.stat().st_mode & 0o777 != OWNER_ONLY:
                shutil.copymode(target, temporary)
        _replace_all(temporaries, targets)
    except OSError as error:
        raise InputError(explained(names, error)) from error
    except InputError as error:
        # A writer has named our temporary file, which the user never sees.
        message = str(error)
        for path, temporary in zip(paths, temporaries, strict=False):
            message = message.replace(str(temporary), os.fspath(path))
        if message != str(error):
            raise InputError(message) from error.__cause__
        raise
    finally:
        for temporary in temporaries:
            with suppress(OSError):
                temporary.unlink()


def explained(names: str, error: OSError) -> str:
    remedy = _REMEDIES.get(error.errno or 0, "Check the path and the disk.")
    return f"Cannot write {names}: {error.strerror or error}. Any earlier output is unchanged. {remedy}"


def real_path(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def checked_target(path: str | os.PathLike[str]) -> Path:
    target = real_path(path)
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"Cannot write '{os.fspath(path)}': it is {kind}. Give the name of a file.")
    return target


def _beside(target: Path, suffixes: Sequence[str] = ()) -> Path:
    """An unused name in the target's folder: only a rename within one file system is atomic."""
    return target.with_name(f".partial-{secrets.token_hex(6)}{''.join(suffixes[-2:])}")


def _replace_all(temporaries: Sequence[Path], targets: Sequence[Path]) -> None:
    if len(targets) == 1:
        os.replace(temporaries[0], targets[0])
        return
    backups = {target: _beside(target) for target in targets if target.exists()}
    started: list[Path] = []
    try:
        for target, backup in backups.items():
            try:
                os.link(target, backup)
            except OSError:  # A file system without hard links.
                shutil.copy2(target, backup)
        for temporary, target in zip(temporaries, targets, strict=True):
            started.append(target)
            os.replace(temporary, target)
    except BaseException:
        for target in started:
            with suppress(OSError):
                if target in backups:
                    os.replace(backups[target], target)
                else:
                    target.unlink()
        raise
    finally:
        for backup in backups.values():
            with suppress(OSError):
                backup.unlink()
