"""The one filter of stored records, by view, group and time."""

import logging

from ...sketches.errors import ArgumentError, suggest
from ..io.storage.record import Row, is_retraction, window_of
from ..model.views import View, view_of
from .selection import Selection

CHOOSE_A_VIEW = "choose {} with `view`"
_GROUPS_TO_SUGGEST = 1000
_log = logging.getLogger(__name__)


class Selector:
    """A filter of stored records, which remembers enough of them to say why it found none."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._views: set[View] = set()
        self._groups: set[str] = set()
        self._cut, self._has_failed = 0, False

    @property
    def view(self) -> View:
        """That of the records that it admits."""
        wanted = self._selection.view
        return next(iter(self._views), None) if wanted is None else wanted or None

    @property
    def has_seen_all(self) -> bool:
        """Whether it has seen some record, and one of each view and group that is asked for."""
        view = self._selection.view
        has_view = bool(self._views) if view is None else (view or None) in self._views
        return has_view and self._groups.issuperset(self._selection.groups)

    def notice(self, row: Row) -> bool:
        """Remembers a record's view and group, and says whether they are wanted."""
        selection = self._selection
        self._views.add(view := view_of(row["sources"]))
        if selection.view not in (None, view or ""):
            return False
        if (selection.by or selection.of_groups) and is_retraction(row):
            return True  # It names no fields, and must reach whatever it takes back.
        if not selection.passes(row):
            self._has_failed = True
            return False
        group = selection.group_of(row)
        if group is not None and (len(self._groups) < _GROUPS_TO_SUGGEST or group in selection.groups):
            self._groups.add(group)
        return selection.has_group(group)

    def admits(self, row: Row) -> bool:
        selection, window = self._selection, window_of(row)
        if not self.notice(row):
            return False
        if selection.cuts and is_retraction(row):
            return selection.clip(window) == window
        selection.require_uncut(window)
        if (inside := selection.clip(window)) != window:
            self._cut += inside is not None and inside.start < inside.end
        return inside == window

    def would_admit(self, row: Row) -> bool:
        """As `admits`, for a row that is no stored record, and so must not be remembered."""
        is_of_view = not self._views or view_of(row["sources"]) == self.view
        return is_of_view and Selector(self._selection).admits(row)

    def refuse_mix(self, remedy: str = CHOOSE_A_VIEW) -> None:
        if self._selection.view is None and len(self._views) > 1:
            advice = remedy.format(self._choices)
            raise ArgumentError(f"the sketches are of different views, which must not be added up: {advice}")

    def require_view(self) -> None:
        wanted = self._selection.view
        if wanted is not None and self._views and (wanted or None) not in self._views:
            hint = suggest(wanted, list(filter(None, self._views))) or f"; choose {self._choices}"
            raise ArgumentError(f"no stored sketch has the view {wanted!r}{hint}")

    def require_groups(self) -> None:
        stored = self._groups
        for group in self._selection.groups:
            if group not in stored:
                some = ", ".join(map(repr, sorted(stored)[:5])) + (", …" if len(stored) > 5 else "")
                if self._has_failed:
                    raise ArgumentError(f"no stored sketch that passes `where` has the group {group!r}")
                hint = suggest(group, stored) or (
                    f"; there are {some}" if stored else "; they were made without `by`"
                )
                raise ArgumentError(f"no stored sketch has the group {group!r}{hint}")

    def mention_lack(self, *, has_results: bool) -> None:
        if self._cut:
            _log.warning(
                "the time range cuts through stored windows; sketches left out: %s", f"{self._cut:,}"
            )
        elif not has_results and self._selection.cuts:
            return  # Another reader may have some.
        elif not has_results and self._has_failed:
            _log.warning("no stored sketch in range has a group that passes `where`")
        elif not has_results:
            _log.warning(
                "no stored sketch is in the range asked for"
                if self._views
                else "there are no stored sketches"
            )

    @property
    def _choices(self) -> str:
        names = sorted(filter(None, self._views))
        return " or ".join([*names, *(["'' for those without a view"] if None in self._views else [])])
