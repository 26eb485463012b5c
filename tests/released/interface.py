"""The public names of the importable ptyjax, and its command's flags, as plain data."""

import argparse
import contextlib
import dataclasses
import enum
import inspect
from unittest import mock

import ptyjax as pj
from ptyjax.cli.main import main


def signature(function):
    """What a caller may pass by position, in order, and by keyword; and what must be passed."""
    everything = inspect.signature(function).parameters.values()
    named = [p for p in everything if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    public = [p for p in named if not p.name.startswith("_")]
    return {
        "positional": [p.name for p in public if p.kind != p.KEYWORD_ONLY],
        "keywords": [p.name for p in public if p.kind != p.POSITIONAL_ONLY]
        + ["**" for p in everything if p.kind == p.VAR_KEYWORD],
        "required": [p.name for p in named if p.default is p.empty],
    }


def names():
    """For each public name and method: its signature, its attributes or its values."""
    found = {}
    for name in pj.__all__:
        value = getattr(pj, name)
        if inspect.ismodule(value):
            found[name] = {"attributes": sorted(value.__all__)}
            continue
        if not inspect.isclass(value):
            found[name] = signature(value)
            continue
        own = [base for base in value.__mro__ if base.__module__.startswith("ptyjax")]
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        members = sorted(key for key in {*fields, *(key for base in own for key in vars(base))} if key[0] != "_")
        found[name] = {"attributes": members}
        if issubclass(value, enum.Enum):
            found[name]["values"] = [f"{key}={member.value}" for key, member in value.__members__.items()]
        elif not issubclass(value, Exception):
            made = signature(value)
            # Users cannot make a class that needs a private argument; they only read its attributes.
            found[name] |= {} if any(key[0] == "_" for key in made["required"]) else made
        for key in set(members) - set(fields):
            if inspect.isroutine(getattr(value, key)):
                found[f"{name}.{key}"] = signature(getattr(value, key))
    return found


def flags():
    """For each command, what it requires. For each of its arguments, how many values it takes, and which."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        contextlib.suppress(SystemExit),
    ):
        main([])
    found = {}

    def walk(prefix, parser):
        found[prefix] = {"required": []}
        for action in parser._actions:
            if isinstance(action.choices, dict):
                for command, inner in action.choices.items():
                    walk(f"{prefix} {command}", inner)
                continue
            for word in action.option_strings or [action.metavar]:
                found[f"{prefix} {word}"] = {"nargs": action.nargs, "choices": list(action.choices or [])}
                found[prefix]["required"] += [word] if action.required else []

    walk("ptyjax", parse.call_args.args[0])
    return found
