"""One recording, rewritten in every container and sample type, is the same recording."""

import gzip
import io
import lzma
import struct
import wave

import numpy as np
import pytest
import sigmf
from scipy.io import wavfile

from tests.recordings import (
    ONSET,
    RATE,
    as_complex,
    burst,
    chunk,
    counts_in,
    encode,
    fmt_chunk,
    opened,
    replayed,
    riff,
    warnings_of,
    write,
    write_sigmf,
)

EXTENSIONS = {
    "cu8": ["cu8", "CU8", "complex16u", "cu8.gz"],
    "ci8": ["cs8", "complex16s"],
    "ci16_le": ["cs16", "sc16", "complex32s", "cs16.xz"],
    "cf32_le": ["cf32", "cfile", "fc32", "complex"],
    "cf64_le": ["cf64"],
}
DATATYPES = ["cu8", "ci8", *(f"c{t}_{o}" for t in ("i16", "u16", "i32", "u32", "f32", "f64") for o in ("le", "be"))]
TAGS = chunk(b"LIST", b"INFO" + chunk(b"ISFT", b"some recorder\0"))


def raw(datatype, name):
    pack = {"gz": gzip.compress, "xz": lambda data: lzma.compress(data, preset=0)}.get(name[-2:], bytes)
    return lambda folder, counts: write(folder / name, pack(encode(counts, datatype)))


def npy(dtype):
    def save(folder, counts):
        np.save(folder / "rx_250k.npy", as_complex(counts / 128).astype(dtype))
        return folder / "rx_250k.npy"

    return save


def pair(datatype, ending):
    def save(folder, counts):
        write_sigmf(folder / "take.1", encode(counts, datatype), datatype)
        return folder / f"take.1{ending}"

    return save


def archive(ending):
    def save(folder, counts):
        recording = sigmf.SigMFFile(global_info={"core:datatype": "ci16_le", "core:sample_rate": RATE})
        recording.set_data_file(data_buffer=io.BytesIO(encode(counts, "ci16_le")))
        recording.add_capture(0)
        recording.tofile(folder / f"take{ending}")
        return folder / f"take{ending}"

    return save


def wav(build, datatype="ci16_le", name="take.wav"):
    return lambda folder, counts: write(folder / name, build(encode(counts, datatype)))


def wave_module(data, width):
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setparams((2, width, RATE, 0, "NONE", ""))
        writer.writeframes(data)
    return file.getvalue()


def scipy_wav(data, dtype):
    file = io.BytesIO()
    wavfile.write(file, RATE, np.frombuffer(data, dtype).reshape(-1, 2))
    return file.getvalue()


def rf64(data):
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, len(data), len(data) // 4, 0))
    return riff(sizes, fmt_chunk(), chunk(b"data", data, 0xFFFFFFFF), TAGS, magic=b"RF64", size=0xFFFFFFFF)


def rifx(data):
    head = struct.pack(">4sI4s4sIHHIIHH", b"RIFX", 36 + len(data), b"WAVE", b"fmt ", 16, 1, 2, RATE, 4 * RATE, 4, 16)
    return head + struct.pack(">4sI", b"data", len(data)) + data


def kiwi(data):
    pieces = (data[first : first + 2048] for first in range(0, len(data), 2048))
    return riff(fmt_chunk(), *(chunk(b"kiwi", bytes(10)) + chunk(b"data", piece) for piece in pieces))


def with_headers(folder, counts):
    data = encode(counts, "ci16_le")
    write(folder / "take.dat", b"\x7f" * 7 + data[:40_000] + b"\x7f" * 13 + data[40_000:] + b"\x7f" * 9)
    captures = [{"sample_start": 0, "header_bytes": 7}, {"sample_start": 10_000, "header_bytes": 13}]
    return write_sigmf(folder / "take", None, "ci16_le", captures, dataset="take.dat", trailing_bytes=9)


def sdrangel(folder, counts):
    captures = [{"length": count, "sdrangel:sample_rate": RATE} for count in (777, len(counts) - 777)]
    return write_sigmf(folder / "take", encode(counts, "ci32_le"), "ci32_le", captures, version="0.0.2")


WRITERS = {
    **{end: raw(kind, f"g001_433.92M_250k.{end}") for kind, ends in EXTENSIONS.items() for end in ends},
    "gqrx": raw("cf32_le", "gqrx_20240131_120000_433920000_250000_fc.raw"),
    **{f"npy {dtype}": npy(dtype) for dtype in ("<c8", "<c16", ">c8", ">c16")},
    **{f"sigmf {datatype}": pair(datatype, ".sigmf-meta") for datatype in DATATYPES},
    "sigmf data": pair("cu8", ".sigmf-data"),
    "sigmf stem": pair("cu8", ""),
    **{ending: archive(ending) for ending in (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")},
    "sigmf header bytes": with_headers,
    "sigmf header bytes, by its data": lambda folder, counts: with_headers(folder, counts).with_suffix(".dat"),
    "sigmf from sdrangel": sdrangel,
    "wav 8": wav(lambda data: wave_module(data, 1), "cu8"),
    "wav 16": wav(lambda data: wave_module(data, 2)),
    "wav 24": wav(lambda data: wave_module(data, 3), "ci24_le"),
    "wav 32": wav(lambda data: scipy_wav(data, "<i4"), "ci32_le"),
    "wav float": wav(lambda data: scipy_wav(data, "<f4"), "cf32_le"),
    "wav double": wav(lambda data: scipy_wav(data, "<f8"), "cf64_le"),
    "wav extensible": wav(lambda data: riff(fmt_chunk(32, 3, extensible=True), chunk(b"data", data)), "cf32_le"),
    "wav tags": wav(lambda data: riff(fmt_chunk(), chunk(b"auxi", b"\x55" * 67), TAGS, chunk(b"data", data), TAGS)),
    "wav unpadded": wav(lambda data: riff(fmt_chunk(), chunk(b"auxi", bytes(67))[:-1], chunk(b"data", data))),
    "wav placeholder": wav(lambda data: riff(fmt_chunk(), chunk(b"data", data, 0xFFFFFFFF), TAGS, size=0xFFFFFFFF)),
    "wav misnamed": wav(lambda data: wave_module(data, 2), name="take.cu8"),
    "wav gzip": wav(lambda data: gzip.compress(kiwi(data)), name="take.wav.gz"),
    "rf64": wav(rf64),
    "rifx": wav(rifx, "ci16_be"),
    "kiwi": wav(kiwi),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_every_sample_comes_back_with_no_option(writer, tmp_path):
    counts = burst()
    path = WRITERS[writer](tmp_path, counts)
    recording = opened(path)
    assert recording.info.sample_rate == RATE
    np.testing.assert_array_equal(counts_in(recording)[0], counts)
    np.testing.assert_array_equal(counts_in(recording, start=0.125)[0], counts[31_250:])
    assert warnings_of(recording) == {}
    assert 0 < replayed(path).of("alarm")[0].time * RATE - ONSET <= 512


@pytest.mark.parametrize("name", ["acurite_02_gfile002.data", "door_bell_01_gfile002.data"])
def test_a_real_recording_alarms_in_the_same_slot_in_every_container(name, data, tmp_path):
    original = data / "captures" / name
    counts = (np.fromfile(original, np.uint8, 140_000).astype(int) - 128).reshape(-1, 2)
    expected = replayed(original, format="cu8", sample_rate=RATE).of("alarm")[0].time
    for number, (label, writer) in enumerate(WRITERS.items()):
        (folder := tmp_path / str(number)).mkdir()
        assert replayed(writer(folder, counts)).of("alarm")[0].time == pytest.approx(expected, abs=128.5 / RATE), label


@pytest.mark.parametrize("claimed", [0, 1001, 40_000])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_wav_whose_size_is_stale_is_read_to_its_end(claimed, pack, tmp_path):
    counts = burst()
    content = riff(fmt_chunk(), chunk(b"data", encode(counts, "ci16_le"), claimed), size=claimed and 36 + claimed)
    recording = opened(write(tmp_path / "take.wav", pack(content)))
    np.testing.assert_array_equal(counts_in(recording)[0], counts)
    assert "too small" in warnings_of(recording)["damaged-header"]


def test_a_wav_size_that_has_wrapped_is_unwrapped(tmp_path):
    size = (1 << 32) + 4000
    with (path := tmp_path / "long.wav").open("wb") as file:
        file.write(riff(fmt_chunk(), chunk(b"data", encode(burst(), "ci16_le"), size % (1 << 32))))
        file.seek(44 + size)
        file.write(TAGS)
    recording = opened(path)
    assert recording.info.duration == size / 4 / RATE
    assert warnings_of(recording) == {}


def test_the_auxi_chunk_gives_tuning_and_time(tmp_path):
    auxi = struct.pack("<8H16xI", 2024, 1, 3, 31, 12, 0, 1, 250, 7_100_250) + bytes(128)
    content = riff(fmt_chunk(), chunk(b"auxi", auxi), chunk(b"data", encode(burst(), "ci16_le")))
    info = opened(write(tmp_path / "HDSDR_20240131_120001Z_7100kHz_RF.wav", content)).info
    assert (info.center_frequency, info.start_utc) == (7_100_250, 1706702401.25)


@pytest.mark.parametrize("arrangement", ["rows", "columns", "rows, Fortran", "columns, Fortran", "raw", "sigmf", "wav"])
def test_channels_are_kept_apart(arrangement, tmp_path):
    counts, flags = np.stack([burst(seed=seed) for seed in range(3)]), {}
    interleaved = encode(counts.transpose(1, 0, 2), "ci16_le")
    if arrangement == "raw":
        path, flags = write(tmp_path / "rx_250k.cs16", interleaved), {"channels": 3}
    elif arrangement == "sigmf":
        path = write_sigmf(tmp_path / "rx", interleaved, "ci16_le", num_channels=3)
    elif arrangement == "wav":
        path = write(tmp_path / "rx.wav", riff(fmt_chunk(channels=6), chunk(b"data", interleaved)))
    else:
        array = as_complex(counts / 128)
        array = array.T if "columns" in arrangement else array
        np.save(path := tmp_path / "rx_250k.npy", array.copy("F" if "Fortran" in arrangement else "C"))
    np.testing.assert_array_equal(counts_in(opened(path, **flags)), counts)
    assert replayed(path, **flags).energy().shape[0] == 3


def test_a_real_array_is_iq_only_when_the_user_says_so(tmp_path):
    counts = burst()
    np.save(path := tmp_path / "rx_250k.npy", counts)
    with pytest.raises(ValueError, match=r"--energy.*--format cs8"):
        opened(path)
    np.testing.assert_array_equal(counts_in(opened(path, format="cs8"))[0], counts)


def test_two_real_sigmf_channels_become_iq_with_a_flag(tmp_path):
    path = write_sigmf(tmp_path / "stereo", encode(burst(), "ci16_le"), "ri16_le", num_channels=2)
    with pytest.raises(ValueError, match=r"not IQ.*--format cs16"):
        opened(path)
    np.testing.assert_array_equal(counts_in(opened(path, format="cs16"))[0], burst())


def test_the_kiwisdr_sample_is_read_whole(data):
    recording = opened(data / "formats" / "20171127T104156Z_77500_F1JEK_iq.wav")
    assert counts_in(recording).shape == (1, 680 * 512, 2)
    assert (recording.info.sample_rate, recording.info.center_frequency) == (12_001, 77_500)
    assert recording.info.start_utc == pytest.approx(1511779316.4045 - 512 / 12_001, abs=1e-3)  # by the second stamp
