from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.transforms import core

from freqsketch.transforms.runners.memos import remembering_introspection


def is_remembered():
    options = PipelineOptions([])
    return options.view_as(StandardOptions) is options.view_as(StandardOptions)


def test_this_beam_has_what_is_patched_and_is_restored_afterwards():
    before = core.get_function_args_defaults
    with remembering_introspection():
        assert is_remembered() and core.get_function_args_defaults is not before
    assert not is_remembered() and core.get_function_args_defaults is before


def test_a_beam_that_has_renamed_it_is_left_alone(monkeypatch):
    monkeypatch.delattr(core, "get_function_args_defaults")
    with remembering_introspection():
        assert not is_remembered()
