"""The options of the Prometheus exporter, shared by `run` and `query`."""

import click
from click.core import ParameterSource

from ...sketches.errors import ArgumentError
from ...transforms.metrics.settings import Address, MetricsSettings, SeriesLimits, parse_address
from .options import SHARE, Parsed, gathered

_FLOOR = Parsed("share", lambda text: 0.0 if text in ("0", "0%") else SHARE.convert(text, None, None))


def _settings(
    metrics: Address | None, metrics_groups: int, metrics_keys: int, metrics_floor: float
) -> MetricsSettings | None:
    if metrics:
        return MetricsSettings(metrics, SeriesLimits(metrics_groups, metrics_keys, metrics_floor))
    for name in ("metrics_groups", "metrics_keys", "metrics_floor"):
        if click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise ArgumentError(f"`{name}` needs `metrics`")
    return None


metrics_options = gathered(
    "metrics",
    _settings,
    click.option(
        "--metrics",
        type=Parsed("address", parse_address),
        metavar="[HOST:]PORT",
        help="Serve the latest window and the job's health to Prometheus.  [default host: 127.0.0.1]",
    ),
    click.option(
        "--metrics-groups",
        type=click.IntRange(1),
        metavar="N",
        default=SeriesLimits.groups,
        show_default=True,
        help="Export only this many groups: those with most events.",
    ),
    click.option(
        "--metrics-keys",
        type=click.IntRange(0),
        metavar="N",
        default=SeriesLimits.keys,
        show_default=True,
        help="Export only this many of each group's top keys.",
    ),
    click.option(
        "--metrics-floor",
        type=_FLOOR,
        default=f"{SeriesLimits.floor:.0%}",
        show_default=True,
        help="Export no top key with less than this share of its group's total.",
    ),
)
