"""MQTT's packets as bytes, for where a client library is too slow or says too little."""

CONNECT, CONNACK, PUBLISH, PUBACK, DISCONNECT = 0x10, 0x20, 0x30, 0x40, 0xE0
RETAIN, AT_QOS_1 = 0x01, 0x02


def text(words: str) -> bytes:
    return len(data := words.encode()).to_bytes(2) + data


def _head(kind: int, length: int) -> bytes:
    """The length goes seven bits to a byte, lowest first; the eighth says that more follow."""
    head = [kind]
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length])


def packet(kind: int, body: bytes) -> bytes:
    return _head(kind, len(body)) + body


def publish_head(topic: str, size: int, retain: bool) -> bytes:
    """A PUBLISH packet at QoS 0, up to its payload."""
    name = text(topic)
    return _head(PUBLISH | RETAIN if retain else PUBLISH, len(name) + size) + name


def extent(data: bytes, at: int = 0) -> tuple[int, int] | None:
    """Where the body of the packet at `at` starts and ends; None while its head is incomplete."""
    start, length, shift = at + 1, 0, 0
    while start < len(data):
        byte = data[start]
        start, length, shift = start + 1, length | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80 or shift == 28:
            return start, start + length
    return None
