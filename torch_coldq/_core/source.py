"""What a ready-made constraint remembers of its batch, for the optimizer, `evaluate` and a gate.

A *position* is a sample, or one of its tokens or pixels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class DeferredCheck(NamedTuple):
    """A check on numbers that lie on a device. It raises its error when the constraint is read."""

    result: Tensor  # This holds 1 if any number is wrong, followed by such a number.
    message: str  # The message has {} where that number goes.


Checks = tuple[DeferredCheck, ...]


class Samples(NamedTuple):
    """The numbers that were averaged. They broadcast to (classes, ..., groups, positions).

    Attributes:
        outcomes: Each position's outcome, which is boolean for a rate.
        among: A mask of the positions that each mean is taken over.
        weights: The sample weights, if there are any.
        members: A mask of the positions in each group, if there are groups.
        ceilings: The most that each outcome could have been, if that is known.
    """

    outcomes: Tensor
    among: Tensor
    weights: Tensor | None
    members: Tensor | None
    ceilings: Tensor | None = None


class Actions(NamedTuple):
    """How the outcomes depend on the predictions, so that a gate can price each prediction.

    Attributes:
        classes: The classes' names, as in `Predictions.class_names`.
        multilabel: Whether each class is a yes or no of its own.
        if_yes, if_no: The outcome if the class is predicted, and if it is not. They broadcast to
            (classes, ..., positions).
        summed: Whether a position's outcome is the sum over the classes.
        everyone: Whether all positions count, with no mask or label to pick some.
    """

    classes: list[str] | None
    multilabel: bool
    if_yes: Tensor | float = 1.0
    if_no: Tensor | float = 0.0
    summed: bool = False
    everyone: bool = False


class Call(NamedTuple):
    """The call that made a ready-made rate, so that it can be repeated with a wider stand-in."""

    function: Callable[..., Any]
    logits: Tensor
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    value: Tensor  # This is the value of the constraint that the call returned.


class Source(NamedTuple):
    """The batch behind a ready-made constraint. Any other constraint has the defaults.

    Attributes:
        suspect: A boolean tensor: whether all the logits lie between 0 and 1, like probabilities.
        scale: A tensor: the logits' mean distance from the decision threshold.
        node: The logits' node in the autograd graph.
        ndim, size: How many dimensions and elements the logits have.
        axis: The dimension of the classes, if they are mutually exclusive.
        guessed: Whether the classes were taken to be exclusive without the user saying so.
        clustered: Whether the positions come in dependent clusters, such as a text's tokens.
        checks: The checks on the inputs that are still to be settled.
        samples: The numbers that were averaged.
        groups: The groups' names, if there are groups.
        counts: The number of samples behind each mean, if there are sample weights.
        actions: How the outcomes depend on the predictions, if a gate can hold the limit.
        call: The call that made the constraint, if its stand-in can be widened.
    """

    suspect: Any = None
    scale: Any = None
    node: Any = None
    ndim: int = 0
    size: int = 0
    axis: int | None = None
    guessed: bool = False
    clustered: bool = False
    checks: Checks = ()
    samples: Samples | None = None
    groups: list[str] | None = None
    counts: Tensor | None = None
    actions: Actions | None = None
    call: Call | None = None
