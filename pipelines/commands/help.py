"""A command's `--help`, with its flags under headings and the common ones first."""

import click

_WHAT_TO_READ = {
    "Text files and logs": "format encoding delimiter columns log-format",
    "Records": "records null decimal allow-rejects",
    "Avro and Protobuf messages": "schema-registry schema message length-prefix key-format",
}
_WHICH_SKETCHES = {"Which sketches": "since until group by where view kafka-config"}
_METRICS = {"Prometheus": "metrics metrics-groups metrics-keys metrics-floor"}

SECTIONS = {
    "run": {
        "What to count": "key value time window stat by where let",
        "Results": "sketches estimates rejects source hash-keys",
        "Topics": "consumer-group until-end start every lateness late change-settings kafka-config",
        "Times and windows": "slide timezone time-format time-unit",
        **_WHAT_TO_READ,
        "The sketch": "size error sketch seed advice",
        "Limits": "memory max-groups max-open-windows",
        **_METRICS,
    },
    "query": {
        "What to ask": "stat lookup histogram quantile first-fields across per key-pattern hash-keys",
        "Windows and groups": "window merge-groups each slide timezone",
        **_WHICH_SKETCHES,
        "Results": "estimates samples describe",
        "Following": "follow trailing compare every lateness",
        **_METRICS,
    },
    "compare": {
        "What to ask": "stat cohorts key-pattern",
        "The two sides": "window each before after before-group after-group merge-groups timezone",
        **_WHICH_SKETCHES,
        "Results": "estimates",
    },
    "merge": {
        "Results": "sketches source",
        "Windows and groups": "window merge-groups each timezone",
        "Which sketches": "since until group view kafka-config",
        "Following": "follow consumer-group every lateness",
    },
    "compact": {"Tiers": "keep timezone follow dry-run grace", "Erasing keys": "forget hash-keys"},
    "report": {"The page": "output stat window merge-groups timezone", **_WHICH_SKETCHES},
    "profile": {
        "What to count": "key value stat error where let",
        "Results": "json",
        "Topics": "kafka-config",
        **_WHAT_TO_READ,
    },
}
"""For each command, its headings and their flags. Flags that no heading names come last."""


class GroupedFlags(click.Command):
    """A command whose help follows its entry in `SECTIONS`."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {
            option.opts[-1].removeprefix("--"): row
            for option in self.get_params(ctx)
            if isinstance(option, click.Option) and (row := option.get_help_record(ctx))
        }
        sections = {
            heading: [rows.pop(flag) for flag in flags.split()]
            for heading, flags in SECTIONS[str(self.name)].items()
        }
        for heading, section in (sections | {"General": list(rows.values())}).items():
            with formatter.section(heading):
                formatter.write_dl(section)
