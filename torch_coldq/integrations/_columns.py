"""Saying why a column of the dataset did not reach a Hugging Face trainer's batch."""

from collections.abc import Mapping
from typing import Any


def check_column(trainer: Any, error: KeyError, inputs: Mapping[str, Any]) -> None:
    """Raise the error again with its remedy, if the missing key may be such a column."""
    name = error.args[0] if error.args else None
    if not isinstance(name, str) or name in inputs:
        return
    known = getattr(trainer.train_dataset, "column_names", None)
    if known is not None and name not in known:
        return
    remedy = (
        "The trainer removes the columns that the model does not take: set "
        "remove_unused_columns=False in its arguments, and drop those that are not numbers, such "
        "as the raw text, from the dataset yourself"
        if trainer.args.remove_unused_columns
        else "Every dataset needs it, and the collator has to pass it on. The default one leaves "
        "out strings, so give groups as numbers"
    )
    raise KeyError(f"the batch has no column {name!r}, only {list(inputs)}. {remedy}") from error
