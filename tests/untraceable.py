"""A conversion that no traced number gets through, as none gets through compiled code."""

import struct


def opaque(number):
    return struct.unpack("d", struct.pack("d", number))[0]
