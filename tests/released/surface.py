"""What the installed package offers to programs. Run it on a release to record that."""

import inspect
import json
from importlib import import_module

import typer

from mri_kfcs.cli import app

MODULES = "mri_kfcs", "mri_kfcs.operators", "mri_kfcs.solvers", "mri_kfcs.paper"


def arguments(item):
    """Their names; those that can be given by position with that position."""
    try:
        parameters = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{each.name}@{at}" if each.kind is each.POSITIONAL_OR_KEYWORD else each.name
        for at, each in enumerate(parameters)
    ]


def surface():
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            found[f"{module.__name__}.{name}"] = arguments(item)
            for member in vars(item) if inspect.isclass(item) else ():
                if not member.startswith("_"):
                    found[f"{module.__name__}.{name}.{member}"] = arguments(getattr(item, member))
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for each in command.params for flag in each.opts)
        found[f"mri-kfcs {name}"] = [flag for flag in flags if flag.startswith("-")]
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
