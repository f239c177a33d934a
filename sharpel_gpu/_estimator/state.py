"""Lay a model's record out flat, as attributes or as entries of a file, and put it together."""

import functools
import typing
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class Slot(NamedTuple):
    """One array or number of a model."""

    key: str  # in the model file
    attribute: str  # of the estimator
    path: tuple[str, ...]  # of fields, from the model down
    axes: str  # empty for a number
    optional: bool


class _Field(NamedTuple):
    name: str
    record: type | None  # its class, if it is a record itself
    note: str  # the axes of an array, or the prefix of a record
    optional: bool


@functools.cache
def _fields(record: type) -> list[_Field]:
    fields = []
    for name, hint in typing.get_type_hints(record, include_extras=True).items():
        is_annotated = typing.get_origin(hint) is typing.Annotated
        kind, note = typing.get_args(hint) if is_annotated else (hint, "")
        first, *others = typing.get_args(kind) or (kind,)
        fields.append(
            _Field(name, first if hasattr(first, "_fields") else None, note, bool(others))
        )
    return fields


def _slots(record: type, path: tuple[str, ...], prefix: str, optional: bool) -> Iterator[Slot]:
    for field in _fields(record):
        inner, may_lack = (*path, field.name), optional or field.optional
        if field.record is not None:
            yield from _slots(field.record, inner, prefix + field.note, may_lack)
        else:
            key = prefix + field.name
            yield Slot(key, f"_{key}" if path else f"{key}_", inner, field.note, may_lack)


@functools.cache
def slots(model_class: type) -> list[Slot]:
    """List the arrays and numbers of a kind of model."""
    return list(_slots(model_class, (), "", False))


def attributes_of(model: Any) -> dict[str, Any]:
    """Return the estimator's attributes for a model; None for the parts that it lacks."""
    return {
        slot.attribute: functools.reduce(
            lambda owner, name: getattr(owner, name, None), slot.path, model
        )
        for slot in slots(model.__class__)
    }


class _Assembly(NamedTuple):
    """How to put a record together."""

    record: type
    fields: dict[str, "str | _Assembly"]  # each one's attribute, or its own plan
    witness: str  # an attribute that is None only if the record is


@functools.cache
def _plan(model_class: type, record: type, path: tuple[str, ...]) -> _Assembly:
    attributes = {slot.path: slot.attribute for slot in slots(model_class)}
    fields = {
        name: attributes[*path, name] if inner is None else _plan(model_class, inner, (*path, name))
        for name, inner, *_ in _fields(record)
    }
    first = next(fields[each.name] for each in _fields(record) if not each.optional)
    return _Assembly(record, fields, first if isinstance(first, str) else first.witness)


def _rebuilt(plan: _Assembly, attributes: Mapping[str, Any]) -> Any:
    if attributes.get(plan.witness) is None:
        return None
    parts = {
        name: attributes.get(part) if isinstance(part, str) else _rebuilt(part, attributes)
        for name, part in plan.fields.items()
    }
    return plan.record(**parts)


def model_from(model_class: type, attributes: Mapping[str, Any]) -> Any:
    """Undo `attributes_of`."""
    return _rebuilt(_plan(model_class, model_class, ()), attributes)
