"""Settings as nested dictionaries: their defaults, laying one over another, and checking them."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from bjork.errors import BjorkError, suggest
from bjork.settings import Follows, Settings

S = TypeVar("S", bound=BaseModel)
Values = dict[str, Any]


def keys_of(model: type[Settings], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Each dotted key of a model and of its groups."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
            yield from keys_of(field.annotation, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", field


def default_of(field: FieldInfo) -> Any:
    """A key's default, which may be a ``Follows``, or ``...`` if it has none."""
    if isinstance(field.json_schema_extra, dict):
        return field.json_schema_extra["follows"]
    return ... if field.is_required() else field.default


def defaults(model: type[Settings]) -> Values:
    return nested({name: default_of(field) for name, field in keys_of(model)})


def flatten(values: Mapping[str, Any], prefix: str = "") -> Values:
    """Nested values by their dotted keys."""
    flat: Values = {}
    for name, value in values.items():
        flat |= flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value}
    return flat


def nested(flat: Mapping[str, Any]) -> Values:
    """The inverse of ``flatten``."""
    values: Values = {}
    for dotted, value in flat.items():
        *groups, name = dotted.split(".")
        group = values
        for part in groups:
            group = group.setdefault(part, {})
        group[name] = value
    return values


def mapped(function: Callable[[Any], Any], values: Mapping[str, Any]) -> Values:
    """``function`` applied to each value that is no group."""
    return {name: mapped(function, v) if isinstance(v, Mapping) else function(v) for name, v in values.items()}


def overlaid(*layers: Mapping[str, Any]) -> Values:
    """Later layers overrule earlier ones, key by key. A group may be given as its settings object."""
    values: Values = {}
    for layer in layers:
        for name, value in layer.items():
            value = value.model_dump() if isinstance(value, BaseModel) else value
            both_groups = isinstance(value, Mapping) and isinstance(values.get(name), Mapping)
            values[name] = overlaid(values[name], value) if both_groups else value
    return values


def without_none(values: Mapping[str, Any]) -> Values:
    """Leaves out the keywords that a caller did not give."""
    return nested({name: value for name, value in flatten(values).items() if value is not None})


def followed(values: Mapping[str, Any]) -> Values:
    """The values, with each ``Follows`` decided."""
    flat = flatten(values)

    def decide(value: Any) -> Any:
        while isinstance(value, Follows):
            value = value.then if flat.get(value.key) in value.options else value.otherwise
        return value

    return mapped(decide, values)


def explain(error: ValidationError, model: Any = None, prefix: str = "") -> BjorkError:
    """The first of pydantic's complaints, by its dotted key."""
    fault = error.errors()[0]
    path = [part for part in fault["loc"] if isinstance(part, str)]
    key, message = prefix + ".".join(path), fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "extra_forbidden":
        for part in path[:-1]:
            model = model.model_fields[part].annotation
        return BjorkError(f"unknown key {key}. {suggest(path[-1], model.model_fields)}")
    if fault["type"] == "literal_error":
        options = re.findall(r"\w+", fault["ctx"]["expected"].replace(" or ", " "))
        return BjorkError(f"{key} cannot be {fault['input']}. {suggest(str(fault['input']), options)}")
    if isinstance(fault["input"], dict):
        return BjorkError(f"{key}: {message}" if key else message)
    hint = "; check the unit" if "_than" in fault["type"] and re.search(r"_(mm|us|ms|m|s|hz)$", key) else ""
    return BjorkError(f"{key}={fault['input']}: {message[0].lower()}{message[1:]}{hint}")


def typed(model: type[S], values: Mapping[str, Any]) -> S:
    """Check the values, with a readable error."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        raise explain(error, model) from error
