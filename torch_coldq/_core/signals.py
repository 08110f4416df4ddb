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
    """Put off these signals' Python handlers until the block ends.

    A second Ctrl-C is handled at once, in case the block hangs. Python runs handlers only in the
    main thread, so in any other this does nothing.
    """
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                handler = signal.getsignal(number)
                if callable(handler):
                    stack.enter_context(_holding_one(number, handler))
        yield


@contextmanager
def _holding_one(number: int, handler: Callable[..., Any]) -> Iterator[None]:
    held: list[Any] = []  # This has the handler's arguments, once the signal has arrived.

    def hold(*arguments: Any) -> None:
        if not held:
            held.append(arguments)
        elif number == signal.SIGINT:
            handler(*held.pop())

    # `signal.signal` also replaces the C handler, which a library such as Polars may have set.
    # So that handler is saved and restored with the C library's `sigaction`.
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
