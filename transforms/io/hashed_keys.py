"""`hash_keys`: each key replaced by its SipHash-2-4 under a secret, as 16 hexadecimal digits."""

import hashlib
import hmac
import os
import re
from dataclasses import dataclass

import numpy as np

from ...sketches.errors import ArgumentError
from ...sketches.keys import Keys
from ...sketches.seeds import FINGERPRINT_BITS
from .filesystem import read_whole
from .hashed_keys_kernels import DIGITS, write_hashes

_SECRET = re.compile(rb"(?:\xef\xbb\xbf)?\s*([0-9a-fA-F]{32})\s*")


class KeyHasher:
    """A hasher under the secret in a file. It never leaves the process that read the file."""

    def __init__(self, path: str) -> None:
        try:
            found = _SECRET.fullmatch(read_whole(path, 1024))
        except OSError as error:
            raise ArgumentError(f"cannot read the `hash_keys` file {path}: {error.strerror}") from None
        if not found:
            raise ArgumentError(
                f"the `hash_keys` file {path} must hold 32 hexadecimal digits, as from openssl rand -hex 16"
            )
        secret = bytes.fromhex(found[1].decode())
        self._words = np.frombuffer(secret, "<u8").astype(np.uint64)
        digest = hmac.digest(secret, b"freqsketch", hashlib.sha256)
        self.fingerprint = int.from_bytes(digest[:4], "big") >> 32 - FINGERPRINT_BITS

    def hash(self, keys: Keys) -> Keys:
        out = np.empty(len(keys) * DIGITS, np.uint8)
        write_hashes(keys.data, keys.starts, keys.ends, self._words, out)
        return Keys.of_offsets(out, np.arange(len(keys) + 1) * DIGITS)

    def __reduce__(self) -> str:
        raise TypeError("a secret must not be pickled")


@dataclass(frozen=True)
class SecretFile:
    """What a job knows of its secret: where each worker finds it, and how to tell that it is the same."""

    path: str
    fingerprint: int

    @classmethod
    def examine(cls, path: object) -> "SecretFile":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ArgumentError(f"`hash_keys` must be the path of a file, not {type(path).__name__}")
        if _SECRET.fullmatch(os.fsencode(path)):
            raise ArgumentError("`hash_keys` takes the path of a file that holds the secret, not the secret")
        return cls(os.fspath(path), KeyHasher(os.fspath(path)).fingerprint)

    def open(self) -> KeyHasher:
        hasher = KeyHasher(self.path)
        if hasher.fingerprint != self.fingerprint:
            raise ArgumentError(
                f"the `hash_keys` file {self.path} holds another secret than the job was started with"
            )
        return hasher
