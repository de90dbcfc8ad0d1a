import pytest

from freqsketch.transforms.runners import capabilities


@pytest.fixture(params=[False, True], ids=["local", "shuffled"])
def either_graph(request, monkeypatch):
    """The graph for clusters, which shuffles sketches, also runs on the local runners."""
    if request.param:
        monkeypatch.setattr(capabilities, "in_process", lambda _: False)
