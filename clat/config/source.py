"""Where a configuration comes from, so that it can be read again."""

import os
from collections.abc import Mapping

from clat.config.load import DEFAULT_PATH, MAX_BYTES, load
from clat.config.schema import Config
from clat.errors import UsageError


class ConfigSource:
    def __init__(self, path: str | None, flags: Mapping[str, object]) -> None:
        self._path, self._flags = path, flags

    def read(self) -> Config:
        path = self._path or DEFAULT_PATH
        return load(self._bytes(path) if self._path or os.path.lexists(path) else b"", path, self._flags)

    def _bytes(self, path: str) -> bytes:
        try:
            with open(path, "rb") as file:
                return file.read(MAX_BYTES + 1)
        except OSError as error:
            raise UsageError(f"cannot read {path} ({error.strerror}); check its name and permissions") from None
