"""A command that takes Beam's flags among its own, and lets no unknown one through."""

import click

from ...sketches.errors import ArgumentError, suggest
from .help import GroupedFlags

beam_flags_option = click.option("--beam", "beam_flags", multiple=True, hidden=True)
"""Where the flags arrive; in a config file they are `beam = ["--runner=DaskRunner"]`."""


class TakesBeamFlags(GroupedFlags):
    """A command that also takes Beam's own flags, anywhere among its arguments."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        takes_value = {
            flag: not option.is_flag
            for option in self.get_params(ctx)
            if isinstance(option, click.Option)
            for flag in option.opts
        }
        marked: list[str] = []
        rest = iter(args)
        for argument in rest:
            flag, equals, _ = argument.partition("=")
            if argument == "--":
                marked += [argument, *rest]
            elif flag in takes_value:
                marked.append(argument)
                if takes_value[flag] and not equals and (value := next(rest, None)) is not None:
                    marked.append(value)
            elif flag.startswith("--"):
                if _beam_takes_value(flag, list(takes_value)) and not equals and (value := next(rest, None)):
                    argument = f"{flag}={value}"
                marked.append(f"--beam={argument}")
            else:
                marked.append(argument)
        return super().parse_args(ctx, marked)


def _beam_takes_value(flag: str, ours: list[str]) -> bool:
    from ...transforms.runners.flags import beam_flags_taking_values

    theirs = beam_flags_taking_values()
    if flag not in theirs:
        # Without their dashes, which every two flags have in common.
        names = [name.lstrip("-") for name in (*theirs, *ours) if name != "--beam"]
        hint = suggest(flag.lstrip("-"), names).replace("mean '", "mean '--")
        raise ArgumentError(f"neither freqsketch nor Beam has the flag {flag}{hint}")
    return theirs[flag]
