"""A compiled kernel as text, which travels in XLA's programs and lies in the cache."""

import base64
import functools
import hashlib
import json
import zlib
from pathlib import Path
from typing import NamedTuple

from jaxqp._compiler.machine import Machine, host

NAME_LENGTH = 32
"""The text begins with so many digits of its checksum, which also name it."""


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:NAME_LENGTH]


@functools.cache
def version() -> str:
    """A checksum of the package's source."""
    return digest(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


version()  # Later, an upgrade may have changed the files under the code that runs.


class Kernel(NamedTuple):
    code: bytes
    machine: Machine
    lanes: int
    """The problems in a group."""
    batch_axes: int
    shared_bytes: int
    own_bytes: int
    work: int
    """About the number of vector instructions for one problem, if each loop has one turn."""
    version: str
    key: str = ""
    """What it was made for, in the cache."""

    def to_text(self) -> str:
        body = base64.b64encode(zlib.compress(json.dumps(self[1:]).encode() + b"\n" + self.code, 1))
        return digest(body) + body.decode()

    @staticmethod
    def from_text(text: str) -> "Kernel":
        body = text[NAME_LENGTH:].encode()
        if digest(body) != text[:NAME_LENGTH]:
            raise ValueError("The program holds a kernel of jaxqp's that is damaged. Compile it again.")
        header, _, code = zlib.decompress(base64.b64decode(body)).partition(b"\n")
        machine, *rest = json.loads(header)
        return Kernel(code, Machine(*machine), *rest)

    def check(self) -> None:
        """Raise unless it can run here."""
        if self.version != version():
            raise ValueError("The program holds a kernel from another version of jaxqp. Compile it again.")
        if not host().runs(self.machine):
            raise ValueError(
                f"The program holds a kernel of jaxqp's for another processor ({self.machine.cpu}, "
                f"{self.machine.triple}), which this one ({host().cpu}, {host().triple}) cannot run. Compile it on "
                "this machine, or use jax.export, whose programs run anywhere."
            )
