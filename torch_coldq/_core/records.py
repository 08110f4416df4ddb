"""Helpers for records, which are the dataclasses and named tuples that hold the library's state.

`to_plain` and `from_plain` save and restore a record, with its fields in their declared order. A
nested record that needs special treatment defines `to_dict` or `from_dict`, which is then used.
"""

import inspect
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

T = TypeVar("T")


@dataclass(frozen=True)
class SavedAs:
    """Names the key of a field in checkpoints, as in `count: Annotated[int, SavedAs("n")]`.

    A field whose key is None is not saved, and takes its default when the record is restored.
    """

    key: str | None


def to_plain(record: Any) -> dict[str, Any]:
    """The record as a dict, with nested records as dicts too. Arrays and tensors are not copied."""
    saved_fields = _saved_fields(type(record)).items()  # type: ignore[arg-type]
    return {key: _plain_value(getattr(record, name)) for key, (name, _) in saved_fields}


def from_plain(kind: type[T], saved: dict[str, Any], **given: Any) -> T:
    """Rebuild a record from what `to_plain` returned, guided by its type annotations.

    The fields in `given` take those values instead. A key that is missing or unknown raises
    KeyError, so a damaged checkpoint never falls back on a default.
    """
    saved_fields = _saved_fields(kind)  # type: ignore[arg-type]
    wrong_keys = saved.keys() ^ saved_fields.keys()
    if wrong_keys:
        raise KeyError(min(wrong_keys))
    values = {
        name: _typed_value(annotation, saved[key])
        for key, (name, annotation) in saved_fields.items()
        if name not in given
    }
    return kind(**values, **given)


def _is_record(kind: Any) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")


@cache
def _saved_fields(kind: Any) -> dict[str, tuple[str, Any]]:
    """The name and the type of each saved field, by its key."""
    annotations = get_type_hints(kind, include_extras=True)
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    saved_fields = {}
    for name in names:
        key, annotation = name, annotations[name]
        if get_origin(annotation) is Annotated:
            annotation, saved_as = get_args(annotation)
            key = saved_as.key
        if key is not None:
            saved_fields[key] = name, annotation
    return saved_fields


def _plain_value(value: Any) -> Any:
    if _is_record(type(value)):
        return value.to_dict() if hasattr(value, "to_dict") else to_plain(value)
    if isinstance(value, dict):
        return {key: _plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain_value(item) for item in value]
    if isinstance(value, frozenset):
        return sorted(value)
    return value


def _typed_value(kind: Any, saved: Any) -> Any:
    container, arguments = get_origin(kind), get_args(kind)
    if container in (Union, UnionType) and NoneType in arguments:
        return None if saved is None else _typed_value(arguments[0], saved)
    if container is dict:
        return {key: _typed_value(arguments[1], item) for key, item in saved.items()}
    if container in (list, tuple, frozenset):  # All the items of a tuple must have one type.
        return container(_typed_value(arguments[0], item) for item in saved)
    if _is_record(kind):
        return kind.from_dict(saved) if hasattr(kind, "from_dict") else from_plain(kind, saved)
    return saved


def copied(record: T) -> T:
    """A shallow copy of a dataclass, in a fifth of the time that `copy.copy` takes."""
    new = object.__new__(type(record))
    new.__dict__ = record.__dict__.copy()
    return new


def hide_private_arguments(kind: type[T]) -> type[T]:
    """A class decorator. `help` and the docs then show no argument with a leading underscore."""
    signature = inspect.signature(kind.__init__)
    public = [argument for name, argument in signature.parameters.items() if name[0] != "_"]
    kind.__init__.__signature__ = signature.replace(parameters=public)  # type: ignore[attr-defined]
    return kind


def running(mean: float, sample: float, rate: float, count: float) -> float:
    """An exponential moving average after its `count`th sample.

    Until 1 / `count` falls below `rate`, it is the plain mean of the samples.
    """
    return mean + (rate if rate > 1 / count else 1 / count) * (sample - mean)
