"""What a continuous merge's topics still hold of the past, and reading it again."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence

from kafka.errors import KafkaError, KafkaTimeoutError

from ...io.kafka.client.connection import Cluster, parse_url
from ...io.storage.topics import Message, TopicTail, UnreachableError, open_tails
from ...model.clock import HOUR, LATEST, SECOND
from ...model.errors import SourceError
from ...model.windows import Window

_CLOCK_SLACK = HOUR
_TIMEOUT_MS = 20_000


class History:
    """The earlier messages of some topics.

    A window's records are written after it starts, give or take `_CLOCK_SLACK`. That tells where to look for
    them, and whether retention can have reached them.
    """

    def __init__(self, urls: Sequence[str], kafka_config: str | None, early: Window | None) -> None:
        self._urls, self._kafka_config = urls, kafka_config
        self.early = early
        """The span of the windows that were seen to be written sooner, as those of a wrong clock are."""

    def note(self, window: Window, message: Message) -> None:
        if message.written * SECOND < window.start - _CLOCK_SLACK:
            self.early = joined(self.early, window)

    def messages(self, windows: Collection[Window]) -> Iterator[tuple[TopicTail, Message]]:
        """The topics' messages from the first that can be of one of these windows."""
        with open_tails(self._urls, self._kafka_config) as tails:
            for tail in tails:
                tail.seek_time(min(map(self._written_from, windows)))
                yield from ((tail, message) for message in tail.catch_up())

    def dropped_until(self, positions: Mapping[str, Mapping[int, int]] | None = None) -> int | None:
        """A time by which all the messages that the topics have dropped were written; None if there are none.

        With `positions`, by topic and partition, only the messages from those offsets on count.
        """
        times = [
            time for url in self._urls for time in self._first_times(url, (positions or {}).get(url, {}))
        ]
        return max(times, default=None)

    def is_whole(self, window: Window, dropped_until: int | None) -> bool:
        """Whether none of the window's records can be among the dropped messages."""
        return dropped_until is None or dropped_until + _CLOCK_SLACK < self._written_from(window)

    def _written_from(self, window: Window) -> int:
        is_early = self.early and window.start < self.early.end and self.early.start < window.end
        return 0 if is_early else window.start - _CLOCK_SLACK

    def _first_times(self, url: str, positions: Mapping[int, int]) -> list[int]:
        """When the first message left was written, in each partition that has lost its start."""
        bootstrap, topics = parse_url(url)
        cluster = Cluster(bootstrap, self._kafka_config)
        try:
            with contextlib.closing(cluster.consumer()) as consumer:
                starts = consumer.beginning_offsets(cluster.partitions(consumer, topics), _TIMEOUT_MS)
                cut = [each for each, start in starts.items() if start > positions.get(each.partition, 0)]
                firsts = consumer.offsets_for_times(dict.fromkeys(cut, 0), _TIMEOUT_MS) if cut else {}
        except KafkaError as error:
            if isinstance(error, KafkaTimeoutError) or error.retriable:
                raise UnreachableError(f"the broker of {url} does not answer") from error
            raise SourceError(f"cannot read {url}: {error}") from error
        return [first.timestamp * 1000 if first else LATEST for first in firsts.values()]


def joined(*windows: Window | None) -> Window | None:
    """The span of those that are not None."""
    given = [window for window in windows if window]
    return Window(min(start for start, _ in given), max(end for _, end in given)) if given else None
