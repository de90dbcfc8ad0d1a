"""What a job's fields add to its default source name, its resume state and its sketches' question."""

import zlib

from .fields import Fields

_VIEWS_APART = 8


def identity(fields: Fields) -> tuple[object, ...]:
    """What a default source name takes from the fields. A setting that is not used must add nothing."""
    by = fields.by if len(fields.by) > 1 else next(iter(fields.by), None)
    expressions = [(fields.where, fields.let, fields.timezone)] if fields.has_expressions else []
    secret = [fields.hash_keys.fingerprint] if fields.hash_keys else []
    return (
        fields.key,
        fields.value,
        fields.time,
        by,
        *expressions,
        *secret,
        *_layout_settings(fields).items(),
    )


def _layout_settings(fields: Fields) -> dict[str, str]:
    """Those that are given of the settings that say what the records and their fields are."""
    given = {name: getattr(fields, name) for name in ("records", "null", "log_format", "columns")}
    return {f"`{name}`": repr(setting) for name, setting in given.items() if setting}


def binding_settings(fields: Fields) -> dict[str, str]:
    """The settings that a resumed run must share with the run before, by the names users know."""
    if fields.views:
        return _binding_of_views(fields)
    return {
        "`key`": ",".join(fields.key),
        "`value`": fields.value or "",
        "`time`": fields.time or "",
        "`by`": ",".join(fields.by),
        "`timezone`": fields.timezone or "",
        "`where`": fields.where or "",
        "`let`": "; ".join(map("=".join, fields.let)),
        "`hash_keys`": f"secret #{fields.hash_keys.fingerprint:08x}" if fields.hash_keys else "",
        **_layout_settings(fields),
    }


def question(fields: Fields) -> dict[str, str]:
    """One view's settings, as its sketches state them. An expression could give away a hashed key."""
    given = {name.strip("`"): text for name, text in binding_settings(fields).items() if text}
    for name in given.keys() & {"where", "let"} if fields.hash_keys else ():
        given[name] = f"#{zlib.crc32(given[name].encode(errors='replace')) & 0xFFFF:04x}"
    return {name: text.encode(errors="backslashreplace").decode() for name, text in given.items()}


def _binding_of_views(fields: Fields) -> dict[str, str]:
    """A commit has room for only a few settings, so those of the later views count as one."""
    views = {
        f"the view {name} as": ", ".join(f"{s} {text}" for s, text in binding_settings(view).items() if text)
        for name, view in sorted(fields.each_view.items())
    }
    entries = list(views.items())
    further = "; ".join(map(" ".join, entries[_VIEWS_APART:]))
    names = ",".join(sorted(name for name, _ in fields.views))
    return {"views": names, **dict(entries[:_VIEWS_APART]), "the further views": further}
