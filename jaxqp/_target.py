"""What the function that is being traced will be compiled by."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple


class Target(NamedTuple):
    kernel: bool = False
    """Whether it is jaxqp's own compiler, and not XLA."""
    tpu: bool = False
    static: bool = False
    """Whether XLA's loops are to have a static length."""


_current: ContextVar[Target | None] = ContextVar("target", default=None)


def target() -> Target:
    return _current.get() or Target()


@contextlib.contextmanager
def targeting(**fields: Any) -> Iterator[None]:
    token = _current.set(target()._replace(**fields))
    try:
        yield
    finally:
        _current.reset(token)
