"""Putting off signal handlers until a block has ended."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LIBC = ctypes.CDLL(None) if os.name == "posix" else None


@contextmanager
def holding(numbers: Iterable[int]) -> Iterator[None]:
    """These signals' Python handlers run after the block. A second Ctrl-C runs its own at once."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                handler = signal.getsignal(number)
                if callable(handler):
                    stack.enter_context(_holding(number, handler))
        yield


@contextmanager
def _holding(number: int, handler: Callable[..., Any]) -> Iterator[None]:
    held: list[Any] = []

    def hold(*arguments: Any) -> None:
        if not held:
            held.append(arguments)
        elif number == signal.SIGINT:  # The block may be hanging.
            handler(*held.pop())

    # `signal.signal` also replaces the C handler, which a library such as Polars may have set.
    action = ctypes.create_string_buffer(512)  # This is larger than any `struct sigaction`.
    saved = _LIBC is not None and _LIBC.sigaction(int(number), None, action) == 0
    try:
        signal.signal(number, hold)
        yield
    finally:
        signal.signal(number, handler)
        if _LIBC is not None and saved:
            _LIBC.sigaction(int(number), action, None)
        if held:
            handler(*held.pop())
