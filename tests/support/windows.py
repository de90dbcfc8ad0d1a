"""The windows of a time, found one by one."""


def containing(windows, time):
    """Earliest first."""
    last = windows.slice_of(time)
    return [windows.window(number) for number in range(last - windows.overlap + 1, last + 1)]
