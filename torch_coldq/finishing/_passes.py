"""Running the model over the data: training batches give directions, and held-out ones values.

It also refuses the models and constraints that cannot be finished.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._core.arrays import spans, to_host
from .._core.deepspeed import refuse_deepspeed
from .._core.reading import POLICY, read
from .._predictions.batch import precise
from .._torch.backward import HALF_SCALES
from .._torch.graph import forgive_empty_means, is_half, is_reentrant, nodes
from .._torch.modes import noiseless
from .._torch.padding import paddings
from .._torch.private import is_from_fsdp1
from .._torch.ranks import Ranks
from .._torch.weights import copy_weights, write_weights
from ..constraint import Constraints
from ..evaluation._batches import count_samples
from ..evaluation._evaluate import Tally
from ._aims import Point

MAX_ENTRIES = 32  # This is the default of `max_entries`.
NO_POLICY = (
    "a policy cannot be finished: its loss is a surrogate, so finish and frontier could ruin its "
    "reward. Train under the limits, and calibrate them for a margin. To see what another bound "
    "costs, read the report's price, or train under that bound"
)
# The directions come from this many training batches, or as many as are held out if that is more.
_TRAINING_BATCHES = 32


class Passes:
    """The model with its data. Every rank makes the same calls, and gets the same numbers.

    Call `first_pass` before anything else. It sets the last four attributes.

    Attributes:
        params: The trainable weights.
        count: The number of passes over the held-out data so far.
        samples: The number of held-out samples.
        loss_deviation: The standard deviation of one held-out sample's loss.
        rows, row_count: Where each constraint's rows lie among all of them, and their number.
    """

    def __init__(
        self,
        model: nn.Module,
        training: Iterable[Any],
        held_out: Iterable[Any],
        constraints: Callable[[Any], tuple[Tensor, Constraints]],
        max_entries: int,
        process_group: Any,
        progress: bool,
    ) -> None:
        self.model = model
        self.params = trainable(model)
        self.ranks = Ranks(process_group, self.params[0].device)
        self.count = 0
        self.samples = 0
        self.loss_deviation = 0.0
        self.rows: dict[str, slice] = {}
        self.row_count = 0
        self._training = training
        self._held_out = list(held_out) if isinstance(held_out, Iterator) else held_out
        self._constraints = constraints
        self._max_entries = max_entries
        self._progress = progress and (self.ranks.count == 1 or not torch.distributed.get_rank())
        self._batch_count = 0  # The latest held-out pass had this many batches on this rank.
        self._first_losses: list[tuple[float, int]] = []

    def first_pass(self) -> Point:
        """Measure the model as it is. What cannot be finished is refused at its first batch."""
        tally = Tally()
        sizes: dict[str, int] = {}
        with self.ranks.together(), self.running(graph=False):
            for batch, loss, constraints in self.held_out_batches():
                sizes |= count_rows(constraints, self._max_entries)
                tally.add(loss, constraints, batch)
        point = self._point(tally, position=np.zeros(0), gradient=np.zeros(0))
        if not point.evaluation:
            raise ValueError("held_out is empty, or none of its batches gave a constraint")
        if not math.isfinite(point.loss):
            raise ValueError(f"the loss on the held-out data is {point.loss}")

        sizes = {name: size for some in self.ranks.gather(sizes) for name, size in some.items()}
        self.rows = spans((name, sizes[name]) for name in point.evaluation)
        self.row_count = sum(sizes.values())
        own_samples = sum(count for _, count in tally.losses)
        batches, samples = self.ranks.sum(np.array([self._batch_count, own_samples]))
        self.samples = int(samples)
        _, self.loss_deviation = self._mean_and_deviation(tally.losses)
        self._first_losses = tally.losses

        # The training batches are drawn once, so that every later pass sees the same ones.
        with self.ranks.together(np.zeros(1)) as meeting, self.running():
            wanted = max(_TRAINING_BATCHES, math.ceil(batches / self.ranks.count))
            self._training = list(islice(self._training, wanted))
            meeting.numbers += len(self._training)
        if not meeting.numbers[0]:
            raise ValueError("training is empty: give it the batches that the model learned from")
        return point

    def measure(self, position: np.ndarray, gradient: Callable[[Tensor], Tensor]) -> Point | None:
        """The point at the present weights, or None if a figure is not finite there.

        Args:
            position: Where those weights lie in the subspace that is being searched.
            gradient: Gives a loss's gradient by the position.
        """
        tally = Tally()
        gradients = []
        # The ranks sum a flag, which is NaN after a failure, and then the loss's gradient.
        with self.ranks.together(np.zeros(1 + len(position))) as meeting, self.running():
            for batch, loss, constraints in self.held_out_batches():
                share = count_samples(batch) / self.samples
                if share:
                    gradients.append(share * gradient(loss))
                try:
                    tally.add(loss, constraints, batch)
                except ValueError:
                    meeting.numbers[0] = np.nan
            if gradients:
                meeting.numbers[1:] = to_host(torch.stack(gradients).sum(0))
        if not np.isfinite(meeting.numbers).all():
            return None
        point = self._point(tally, position, meeting.numbers[1:])
        return point if math.isfinite(point.loss) else None

    def blank_rise(self) -> tuple[float, float]:
        """How much higher the loss is with the trainable weights at zero, and the error of that.

        Both are NaN if the model cannot run so.
        """
        weights = copy_weights(self.params)
        write_weights(self.params, map(torch.zeros_like, weights))
        rises = [(math.nan, 1)]
        with suppress(ValueError, RuntimeError), self.running(graph=False):
            losses = [float(loss) for _, loss, _ in self.held_out_batches()]
            pairs = zip(losses, self._first_losses, strict=False)
            rises = [(new - old, count) for new, (old, count) in pairs]
        write_weights(self.params, weights)
        rise, deviation = self._mean_and_deviation(rises)
        return rise, deviation / math.sqrt(self.samples)

    def training_violation(self) -> float:
        """How far the worst entry is beyond its limits on the training batches."""
        tally = Tally()
        with self.ranks.together(), self.running(graph=False):
            for batch in self._training:
                tally.add(None, self._constraints(batch)[1], batch)
        return tally.result(self.ranks).violation

    def training_rows(self) -> Iterator[tuple[int, float, Tensor]]:
        """Each row's number, weight and value in each training batch. The loss is the last row.

        Each value has a forward pass of its own, since some graphs allow only one backward pass.
        """
        for batch in self._training:
            for name, rows in self.rows.items():
                size = rows.stop - rows.start
                for row in range(size):
                    _, constraints = self._forward(batch)
                    reading = read(constraints).get(name)
                    if reading is None:
                        continue
                    if len(reading.weight) != size:
                        raise ValueError(
                            f"constraint {name!r} has other entries in training than in held_out. "
                            "For groups, list them all in categories"
                        )
                    if reading.weight[row]:
                        forgive_empty_means({name: reading})
                        yield rows.start + row, reading.weight[row], reading.value.flatten()[row]
            yield self.row_count, count_samples(batch), self._forward(batch)[0]

    def held_out_batches(self) -> Iterator[tuple[Any, Tensor, Constraints]]:
        """One pass over the held-out data: each batch, with its loss and its constraints."""
        self.count += 1
        batches = 0
        for padded, padding in zip(self._held_out, paddings(self._held_out), strict=False):
            (batch,), counts = padding.trimmed(padded)
            loss, constraints = self._forward(batch)
            batches += 1
            if counts:
                yield batch, loss, constraints
        if 2 * batches < self._batch_count:  # A shuffled loader that packs texts may vary a little.
            raise ValueError(
                f"held_out gave {self._batch_count} batches at first, and only {batches} when it "
                "was read again. If it can be read only once, pass list(held_out)"
            )
        self._batch_count = batches

    @contextmanager
    def running(self, graph: bool = True) -> Iterator[None]:
        """A block for a pass, in evaluation mode and with the same random numbers every time."""
        torch.clear_autocast_cache()  # Before torch 2.7, it may hold casts that have no graph.
        with ExitStack() as stack:
            devices = {param.device for param in self.params if not param.is_cpu}
            kind = next((device.type for device in devices), "cpu")
            stack.enter_context(torch.random.fork_rng(list(devices), device_type=kind))
            stack.enter_context(torch.set_grad_enabled(graph))
            stack.enter_context(noiseless(self.model))
            modules = list(self.model.modules())
            for module in modules:
                if isinstance(module, DistributedDataParallel):
                    stack.enter_context(module.no_sync())
            if any(isinstance(module, nn.RNNBase) for module in modules):
                # cuDNN has no backward pass for these in evaluation mode.
                stack.enter_context(torch.backends.cudnn.flags(enabled=False))
            if "torch._dynamo" in sys.modules:
                # A compiled graph may not allow a second backward pass.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield

    def show_progress(self, text: str) -> None:
        if self._progress:
            print(f"\r{text:<72}", end="", file=sys.stderr, flush=True)

    def end_progress(self) -> None:
        if self._progress:
            print(file=sys.stderr)

    def _forward(self, batch: Any) -> tuple[Tensor, Constraints]:
        """The loss and the constraints that the user's function gives for a batch."""
        given = self._constraints(batch)
        if not (isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], Tensor)):
            raise TypeError(
                "constraints(batch) must return the pair (loss, constraints), since the limits are "
                f"met at the least loss. It returned a {type(given).__name__}"
            )
        if given[0].numel() != 1:
            raise ValueError(f"the loss must be one number, but has shape {tuple(given[0].shape)}")
        return given

    def _point(self, tally: Tally, position: np.ndarray, gradient: np.ndarray) -> Point:
        evaluation = tally.result(self.ranks)
        loss = math.nan if evaluation.loss is None else evaluation.loss
        self.show_progress(f"Finishing: pass {self.count}, held-out loss {loss:.4g}")
        return Point(evaluation=evaluation, loss=loss, position=position, gradient=gradient)

    def _mean_and_deviation(self, batches: list[tuple[float, int]]) -> tuple[float, float]:
        """The mean and standard deviation of all ranks' samples, from batches' means and sizes."""
        pairs = [pair for some in self.ranks.gather(batches) for pair in some if pair[1]]
        means, counts = np.transpose(pairs)
        with np.errstate(invalid="ignore"):
            mean = np.average(means, weights=counts)
            return float(mean), math.sqrt(counts @ (means - mean) ** 2 / max(len(means) - 1, 1))


def count_rows(constraints: Constraints, max_entries: int) -> dict[str, int]:
    """How many rows each constraint has. It refuses constraints that cannot be finished."""
    readings = read(constraints, graph=False)
    for name, reading in readings.items():
        if reading.indexed:
            raise ValueError(
                f"constraint {name!r} has a limit for each sample, which held-out data says "
                "nothing of. Train under it, and leave it out of finishing"
            )
        if reading.spec.kind == POLICY:
            raise ValueError(f"constraint {name!r} is a policy_mean, and {NO_POLICY}")
    sizes = {name: len(reading.weight) for name, reading in readings.items()}
    total = sum(sizes.values())
    if total > max_entries:
        raise ValueError(
            f"the constraints have {total} entries, or groups' rates behind their gaps. Each "
            "takes a copy of the trainable weights, and several passes over the data. Give "
            f"only those that matter, or call finish with max_entries={total} in place of "
            f"{max_entries}"
        )
    return sizes


def trainable(model: nn.Module) -> list[Tensor]:
    """The weights that finishing may move. It refuses a model that cannot be finished."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    refuse_deepspeed(model.parameters())
    params: list[Tensor] = [param for param in model.parameters() if param.requires_grad]
    if not params:
        raise ValueError(
            "the model has no trainable weight to move. Call requires_grad_() on it, or on a part "
            "of it. Load a PEFT adapter with is_trainable=True"
        )
    if any(hasattr(p, "device_mesh") or is_from_fsdp1(p) for p in params):
        raise ValueError(
            "a sharded model cannot be finished. Save it, and load it whole or under DDP. With "
            "only its last layers trainable, finishing takes little more memory than evaluation"
        )
    if any(param.is_complex() for param in params):
        raise TypeError("complex parameters are not supported: use torch.view_as_real")
    return params


def gradient_of(value: Tensor, inputs: Sequence[Tensor]) -> list[Tensor | None]:
    """The flat gradient on each input, in float32 at least, or None for an input that is unused.

    It leaves `.grad` alone.
    """
    if not value.requires_grad:
        return [None] * len(inputs)
    graph = list(nodes([value]))
    if any(map(is_reentrant, graph)):
        raise ValueError(
            "finishing cannot take gradients through a reentrant activation checkpoint. Pass "
            "use_reentrant=False to it, or turn checkpointing off while you finish"
        )
    half = any(map(is_half, graph))
    flat: list[Tensor | None] = []
    for scale in HALF_SCALES if half else [1.0]:
        scaled = torch.autograd.grad(scale * value, inputs, retain_graph=half, allow_unused=True)
        flat = [g if g is None else precise(g.to_dense().flatten()) / scale for g in scaled]
        if not half or all(g is None or g.isfinite().all() for g in flat):
            break
    return flat
