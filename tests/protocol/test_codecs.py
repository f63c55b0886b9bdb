"""Seeded property tests of the two readers that face bytes from outside."""

import hashlib
import zlib

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nashmesh.errors import StateError
from nashmesh.protocol import frames
from nashmesh.protocol.frames import BadFrameError, Frame, Note, VersionError
from nashmesh.storage import checkpoints
from support import ROOT

seeded = settings(derandomize=True, database=None, max_examples=300, deadline=None)
counts, epochs = st.integers(0, 2**32 - 1), st.integers(1, 2**64 - 1)
any_frame = st.builds(
    Frame, st.sampled_from(frames.Kind), epochs, epochs, counts, counts, st.binary()
)
STORED = (ROOT / "tests" / "stored" / "a" / "checkpoint.bin").read_bytes()
any_value = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.binary(max_size=20)
    | st.sampled_from(["", "<f8", "int", "SavedState", "Gauge", "os.system"]),
    lambda inner: (
        st.lists(inner, max_size=8)
        | st.dictionaries(st.sampled_from(["", "shape", "data", "digits", "salt"]), inner)
    ),
)


def damaged(data, draw):
    at = draw(st.integers(0, len(data) - 1))
    flipped = data[:at] + bytes([data[at] ^ draw(st.integers(1, 255))]) + data[at + 1 :]
    return draw(st.sampled_from([flipped, data[:at], data + b"\1"]))


@seeded
@given(any_frame)
def test_a_frame_keeps_every_bit(frame):
    assert frames.decode(frames.encode(*frame)) == frame


@seeded
@given(any_frame, st.data())
def test_any_damage_to_a_frame_is_noticed(frame, data):
    with pytest.raises(BadFrameError):
        frames.decode(damaged(frames.encode(*frame), data.draw))


@seeded
@given(st.sampled_from([b"", b"nm", b"nm\1", b"nm\1\1"]), st.binary(min_size=20))
def test_bytes_with_a_good_checksum_are_a_frame_or_are_rejected(start, rest):
    data = start + rest + zlib.crc32(start + rest).to_bytes(4, "little")
    try:
        frame = frames.decode(data)
    except (BadFrameError, VersionError):
        return
    assert frames.encode(*frame) == data


@seeded
@given(
    st.binary()
    | any_value.map(msgpack.packb)
    | st.tuples(*[st.integers(-1, 3)] * 4, *[any_value] * 3).map(msgpack.packb)
)
def test_any_body_is_a_sound_note_or_is_rejected(body):
    try:
        note = Note.decode(body)
    except BadFrameError:
        return
    assert 0 <= note.oldest <= note.sent
    assert all(isinstance(entry, bytes) for entry in note.entries)


def test_a_checkpoint_keeps_every_bit():
    migrated = checkpoints.encode(checkpoints.decode(STORED))
    assert checkpoints.encode(checkpoints.decode(migrated)) == migrated
    assert b"Progress" in STORED
    assert b"Progress" not in migrated


@seeded
@given(st.data())
def test_any_damage_to_a_checkpoint_is_noticed(data):
    with pytest.raises(StateError, match="damaged"):
        checkpoints.decode(damaged(STORED, data.draw))


def sealed(body, version=1):
    content = b"nashmesh state\n" + version.to_bytes(2, "little") + body
    return content + hashlib.sha256(content).digest()


@seeded
@given(st.binary() | any_value.map(msgpack.packb))
def test_nonsense_with_a_good_checksum_is_rejected(body):
    with pytest.raises(StateError, match="damaged"):
        checkpoints.decode(sealed(body))


def test_a_checkpoint_of_a_later_format_is_named():
    with pytest.raises(StateError, match="has format 99"):
        checkpoints.decode(sealed(b"", version=99))
