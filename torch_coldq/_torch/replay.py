"""Calling a closure again at a trial point, without side effects."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .private import private
from .weights import Group

T = TypeVar("T")


class Replay:
    """Makes a closure repeatable within one step.

    Later calls draw the first call's random numbers, and their changes to buffers, such as batch
    norm's, are undone. All calls run under the autocast that the step was called in.
    """

    def __init__(self, groups: list[Group]) -> None:
        self._groups = groups
        self.device = next(param for group in groups for param in group["params"]).device
        active = torch.is_autocast_enabled(self.device.type)
        self.autocast = torch.get_autocast_dtype(self.device.type) if active else None
        # For each module that a later call has run, this has each buffer's name, tensor and copy.
        self._buffers: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}

    def first(self, closure: Callable[[], T]) -> tuple[T, Callable[[], T]]:
        """The closure's result, and a function that calls it again."""
        original = self._random_state()

        def again() -> T:
            self.restore_buffers()
            current = self._random_state()
            self._set_random_state(original)
            try:
                with register_module_forward_pre_hook(self._save_buffers):
                    return self._call(closure)
            finally:
                self._set_random_state(current)

        return self._call(closure), again

    def restore_buffers(self) -> None:
        for module, buffers in self._buffers.items():
            for name, buffer, saved in buffers:
                buffer.data.copy_(saved)  # Writing through `.data` keeps the user's graphs valid.
                private(module, "_buffers")[name] = buffer  # The module may have replaced it.

    def _call(self, closure: Callable[[], T]) -> T:
        with torch.enable_grad():
            if self.autocast is None:
                return closure()
            with torch.autocast(self.device.type, self.autocast):
                return closure()

    def _save_buffers(self, called: nn.Module, _: Any) -> None:
        # Saving the whole tree at once covers compiled modules, whose children run no hooks.
        if not torch.compiler.is_compiling() and called not in self._buffers:
            for module in called.modules():
                if module not in self._buffers:
                    own = module.named_buffers(recurse=False)
                    self._buffers[module] = [(name, b, b.detach().clone()) for name, b in own]

    @cached_property
    def _accelerators(self) -> list[torch.device]:
        devices = {param.device: None for group in self._groups for param in group["params"]}
        return [device for device in devices if device.type != "cpu"]

    def _random_state(self) -> list[Tensor]:
        others = [torch.get_device_module(d).get_rng_state(d) for d in self._accelerators]
        return [torch.get_rng_state(), *others]

    def _set_random_state(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for device, state in zip(self._accelerators, states[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)
