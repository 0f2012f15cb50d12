"""Describes fastcdc's public interface as plain data, and lists what one description breaks of another."""

import argparse
import inspect
from importlib import import_module
from unittest import mock

import fastcdc
from fastcdc.__main__ import COMMANDS

#: A flag's type is recorded as those of these values that it takes.
SAMPLE_VALUES = ("3", "-1", "0.5", "4,6,9", "word")


def _parameters(function):
    parameters = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            parameters[parameter.name] = {
                "position": None if parameter.kind is parameter.KEYWORD_ONLY else position,
                "by_name": parameter.kind is not parameter.POSITIONAL_ONLY,
                "required": parameter.default is parameter.empty,
                "default": None if parameter.default is parameter.empty else repr(parameter.default),
            }
    return parameters


class _Caught(BaseException):
    pass


def parser_of(command):
    """Commands keep their parsers to themselves, so this takes one as it is about to parse."""

    def catch(parser, *_):
        raise _Caught(parser)

    with mock.patch.multiple(argparse.ArgumentParser, parse_args=catch, parse_intermixed_args=catch):
        try:
            import_module(f"fastcdc.{command}").main([])
        except _Caught as caught:
            return caught.args[0]
    raise AssertionError(f"{command} parsed no arguments")


def _takes(action, value):
    try:
        (action.type or str)(value)
    except (ValueError, argparse.ArgumentTypeError):
        return False
    return True


def _flags(parser):
    """Positional arguments are named by their place."""
    flags, positionals = {}, [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        counts = {None: [1], "?": [0, 1], "+": [1, "many"], "*": [0, 1, "many"]}.get(action.nargs, [action.nargs])
        for name in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            flags[name] = {
                "required": action.required,
                "default": None if action.required else repr(action.default),
                "value_counts": counts,
                "choices": action.choices and list(action.choices),
                "takes": [value for value in SAMPLE_VALUES if action.nargs != 0 and _takes(action, value)],
            }
    return flags


def _results():
    plan = fastcdc.plan_sort(4, "1G", "1gbit")
    return {
        "Validation": fastcdc.Validation(0, 0, 0, 0, None),
        "JobResult": fastcdc.JobResult(None, {}),
        "Plan": plan,
        "Estimate": plan.recommended,
    }


def describe():
    public = {name: getattr(fastcdc, name) for name in fastcdc.__all__}
    errors = {name: kind for name, kind in public.items() if inspect.isclass(kind) and issubclass(kind, Exception)}
    callables = {name: value for name, value in public.items() if name not in errors}
    attributes = {}
    for kind, result in _results().items():
        attributes[kind] = [name for name in dir(result) if not name.startswith("_")]
        callables |= {
            f"{kind}.{name}": getattr(result, name)
            for name in attributes[kind]
            if inspect.ismethod(getattr(result, name))
        }
    return {
        "functions": {name: _parameters(function) for name, function in callables.items()},
        "commands": {command: _flags(parser_of(command)) for command in COMMANDS},
        "attributes": attributes,
        "error_bases": {name: [base.__name__ for base in kind.__mro__] for name, kind in errors.items()},
    }


def _still_serves(aspect, old, new):
    if aspect == "required":
        return old or not new
    if aspect == "by_name":
        return new or not old
    if aspect in ("position", "default"):
        return old in (None, new)
    # The rest list what is allowed, and None allows anything.
    return new is None or (old is not None and set(old) <= set(new))


def _broken_arguments(owner, old, new):
    for name, aspects in old.items():
        if name not in new:
            yield f"{owner} has lost {name}"
            continue
        for aspect, value in aspects.items():
            if not _still_serves(aspect, value, new[name][aspect]):
                yield f"{owner}, {name}: {aspect} was {value} and is {new[name][aspect]}"
    yield from (f"{owner} now requires {name}" for name in new if name not in old and new[name]["required"])


def breaks(old, new):
    """What could stop a program that was written against `old`. Additions are no break."""
    found = []
    for section, entries in old.items():
        for owner, entry in entries.items():
            if owner not in new[section]:
                found.append(f"{owner} is gone")
            elif isinstance(entry, list):
                found += [f"{owner} has lost {name}" for name in entry if name not in new[section][owner]]
            else:
                found += _broken_arguments(owner, entry, new[section][owner])
    return found
