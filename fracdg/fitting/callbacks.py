"""Which parameters of a fit go to the user's `model`, and which to `observe`."""

import inspect
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any


def with_all_parameters(
    model: Any, observe: Any, names: Sequence[str]
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The two functions, checked, and so wrapped that each takes all parameters by name."""
    for_observe = [name for name in list(_arguments(observe))[2:] if name in names]
    of_model = _arguments(model)
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in of_model.values())
    for_model = [name for name in names if takes_any or name in of_model or name not in for_observe]
    _check_call("model", model, f"the parameters {', '.join(for_model)} by name", **dict.fromkeys(for_model))
    expected = "a solution and the times, and then only parameters of the fit"
    _check_call("observe", observe, expected, None, None, **dict.fromkeys(for_observe))
    return _given_only(for_model, model), _given_only(for_observe, observe)


def _arguments(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _given_only(names: Sequence[str], function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **values: function(*arguments, **{name: values[name] for name in names})


def _check_call(name: str, function: Any, expected: str, /, *arguments: Any, **keywords: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function that takes {expected}, got {reprlib.repr(function)}")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Some built-in functions have no signature.
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        raise TypeError(f"{name} must take {expected}, but it is f{signature}: {error}") from None
