"""Help with the options grouped by purpose, the few that most people need first."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand

from mri_kfcs.options.groups import GROUPS, group_of

# With no more options than this, one list is clearer.
_FEW = 16


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = self.get_params(ctx)
        if len(parameters) <= _FEW:
            super().format_options(ctx, formatter)
            return
        groups: dict[str, list[Any]] = {title: [] for title in ("Arguments", *GROUPS)}
        for parameter in parameters:
            is_argument = parameter.param_type_name == "argument"
            groups["Arguments" if is_argument else group_of(parameter.name)].append(parameter)
        for title, members in groups.items():
            order = GROUPS.get(title, "").split()
            members.sort(key=lambda each: order.index(each.name) if each.name in order else -1)
            if records := list(filter(None, (each.get_help_record(ctx) for each in members))):
                with formatter.section(title):
                    formatter.write_dl(records)
