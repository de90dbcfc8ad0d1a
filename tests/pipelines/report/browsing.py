"""Reading and working a report's page."""

DESKTOP = {"viewport": {"width": 1280, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
_TEXT = "node => [...node.childNodes].map(child => child.textContent).join(' ').trim()"


def rows(page, table):
    return page.eval_on_selector_all(
        f"#{table} tbody tr", f"rows => rows.map(row => [...row.cells].map({_TEXT}))"
    )


def figures(page, place):
    return page.eval_on_selector_all(f"#{place} dd", f"nodes => nodes.map({_TEXT})")


def slide(page, slider, level):
    step = page.eval_on_selector(f"#{slider}", "(input, level) => input.stops.indexOf(level)", level)
    page.fill(f"#{slider}", str(step))
