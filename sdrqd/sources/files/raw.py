"""Raw IQ: samples and nothing else, I then Q, as rtl_sdr, iio_readdev, gqrx, GNU Radio and URH write them.

Only the file's name or the user can give the type and the rate. Several channels are interleaved sample by sample.
"""

import numpy as np

from sdrqd.sources.files.blob import Blob
from sdrqd.sources.files.iq import IqRecording, Layout, Segment
from sdrqd.sources.files.names import facts_in_name
from sdrqd.sources.files.plausible import PROBE_BYTES, likely_type
from sdrqd.sources.files.recording import Request
from sdrqd.sources.files.settle import settle


def open_raw(blob: Blob, request: Request) -> IqRecording:
    named = facts_in_name(blob.name)
    known = request.given.format or named.format or request.defaults.format
    likely = None if known else likely_type(np.frombuffer(blob.read_at(0, PROBE_BYTES), np.uint8))
    layout = Layout("raw IQ", lambda _: [Segment(0, None, 0)], request.channels or 1)
    return IqRecording(blob, layout, settle(blob.name, request, [named], likely))
