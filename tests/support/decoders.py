"""Decoders of messages, for tests that need no more than their fields."""

from freqsketch.transforms.io.decoders.decoder import Decoder
from freqsketch.transforms.io.decoders.formats import MessageFormat


def make_decoder(fields, message_format=None):
    """A decoder of JSON, unless another format is given."""
    return Decoder(fields, message_format or MessageFormat())
