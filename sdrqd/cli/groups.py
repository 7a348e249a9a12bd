"""Options that several commands take together, declared once as the fields of a dataclass."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., None]


def option_group(name: str, group: type) -> Callable[[Command], Command]:
    """A decorator that replaces a command's keyword-only parameter `name` with the options that make a `group`."""
    options = [option.replace(kind=option.KEYWORD_ONLY) for option in inspect.signature(group).parameters.values()]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**arguments: Any) -> None:
            values = group(**{option.name: arguments.pop(option.name) for option in options})
            command(**arguments, **{name: values})

        parameters = [
            parameter
            for own in inspect.signature(command).parameters.values()
            for parameter in (options if own.name == name else [own])
        ]
        gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        gather.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return gather

    return decorate
