"""The ledger in which a folder lists what we wrote there. No other file is ever replaced or removed.

A file is ours while it has the name and the digest that we entered, so one that the user has changed, or has
moved in, is theirs. Nothing here is collective.
"""

import fcntl
import hashlib
import json
import logging
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_isp.runtime.atomic import atomic_file, atomic_folder, check_writable, files_in
from fem_isp.runtime.errors import InputError

logger = logging.getLogger(__name__)

LEDGER = ".fem_isp.json"
FORMAT_VERSION = 1  #: The version of the ledger's format.

type _Entries = dict[str, list[str]]


class Ledger:
    """One kind of output in a folder. ``older`` names those from a release that kept no ledger."""

    def __init__(self, folder: Path, kind: str, older: Iterable[str] = ()) -> None:
        self._folder, self._kind = folder, kind
        self._older = {name: [_digest(folder / name)] for name in older}

    def entries(self) -> _Entries:
        """The digest of each file, by name. While a file is being replaced, it has the old and the new."""
        return (self._read() or {}).get(self._kind, {})

    def ours(self, names: Iterable[str]) -> list[str]:
        entries = self.entries() | self._older
        listed = (name for name in names if name in entries and not (self._folder / name).is_symlink())
        return [name for name in listed if _digest(self._folder / name) in entries[name]]

    def check(self, names: Collection[str]) -> None:
        """Refuse unless files of these names can be written, and would replace nothing but ours."""
        check_writable(self._folder)
        if self._read() is None:
            raise InputError(f"{self._folder / LEDGER} is damaged, or from a newer fem_isp: move it away")
        ours = self.ours(names)
        for name in names:
            # An empty file, as tempfile makes, holds nothing to lose.
            is_empty = (path := self._folder / name).is_file() and path.stat().st_size == 0
            if os.path.lexists(path) and not (name in ours or is_empty):
                raise InputError(
                    f"{path} is in the way, and is not an unchanged earlier output of this kind, so it is "
                    "left as it is: move it, or write somewhere else"
                )

    @contextmanager
    def writing(self, outdated: Collection[str] = ()) -> Iterator[Path]:
        """Yield a hidden folder. If the block succeeds, its files come in, and the ``outdated`` ones go."""
        removed: list[str] = []
        with atomic_folder(self._folder, replaces=removed) as staging:
            yield staging
            new = {str(name): [_digest(staging / name)] for name in files_in(staging)}
            self.check(new)
            removed += self.ours(outdated)
            for name in sorted(self.entries().keys() & set(outdated) - set(removed)):
                if (self._folder / name).exists():
                    logger.warning(
                        "%s shows an earlier result, but was changed, so it stays", self._folder / name
                    )
            # Files are entered before they move, so a run that is killed between two moves disowns none.
            with self._editing() as entries:
                entries |= self._older
                entries |= {name: entries.get(name, []) + digests for name, digests in new.items()}
        self._older.clear()
        with self._editing() as entries:
            entries |= new
            for name in [name for name in entries if not (self._folder / name).exists()]:
                del entries[name]

    def _read(self) -> dict[str, _Entries] | None:
        """The entries of every kind, or None if the ledger cannot be understood."""
        try:
            content = json.loads((self._folder / LEDGER).read_bytes())
            kinds = {kind: dict(entries) for kind, entries in content["sha256"].items()}
            return kinds if content["format_version"] <= FORMAT_VERSION else None
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    @contextmanager
    def _editing(self) -> Iterator[_Entries]:
        """Commands that share a folder take turns, if its file system has locks."""
        descriptor = os.open(self._folder, os.O_RDONLY)
        try:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            kinds = self._read() or {}
            yield kinds.setdefault(self._kind, {})
            text = json.dumps({"format_version": FORMAT_VERSION, "sha256": kinds}, indent=1)
            # In a folder such as /tmp it may be another user's. The output is then written, but not entered.
            with suppress(InputError), atomic_file(self._folder / LEDGER) as path:
                path.write_text(text)
        finally:
            os.close(descriptor)


class OutputFile:
    """One file that a command writes, through a link if it is one. Making this refuses one in the way."""

    def __init__(self, path: Path, kind: str, *, is_older: bool) -> None:
        path = Path(os.path.realpath(path)) if path.is_symlink() else path
        self._name, self._ledger = path.name, Ledger(path.parent, kind, [path.name] * is_older)
        self._ledger.check([path.name])

    def write(self, writer: Callable[[Path], object]) -> None:
        with self._ledger.writing() as staging:
            writer(staging / self._name)


def _digest(path: Path) -> str:
    """Empty for anything but a file that can be read."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""
