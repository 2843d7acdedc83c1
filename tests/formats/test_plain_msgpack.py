"""The fast path for packed msgpack against the general one."""

import msgpack
import numpy as np
import pytest

from vecsketch.serde.limits import MAX_RECORD_VECTORS
from vecsketch.serde.plain_msgpack import PlainMsgpack
from vecsketch.serde.shapes import Layout

from support.data import Record, binary
from support.decoding import NOW, PLAIN, decode, listed


def pack(ids, count=None, fill=1.0, **more):
    vectors = np.full((len(ids) if count is None else count, 3), fill, "<f4")
    return msgpack.packb({"ids": ids, "vectors": vectors.tobytes()} | more)


ODD = {
    "valid": pack(["é", "😀" * 64]),
    "a long id": pack(["x" * 256]),
    "too long an id": pack(["😀" * 65]),
    "an empty id": pack([""]),
    "an id that is no UTF-8": pack(["xyz"]).replace(b"xyz", b"\xed\xa0\x80"),
    "numbers as ids": pack([1, 2]),
    "no ids": pack([]),
    "too few ids": pack(["a"], 2),
    "too many vectors": pack(["a"] * (MAX_RECORD_VECTORS + 1)),
    "a zero vector": pack(["a"], fill=0),
    "vectors as text": pack(["a"], vectors="x" * 12),
    "another field": pack(["a"], vector=[1, 2, 3]),
    "bytes left over": pack(["a"]) + b"\x01",
    "one vector": binary("a", np.ones(3)),
    "a delete": None,
}


@pytest.mark.parametrize("layout", [PLAIN, Layout(3, vector_field="vectors"), Layout(3, dtype="float16")], ids=repr)
@pytest.mark.parametrize("odd", ODD)
def test_a_batch_of_packs_and_one_other_means_what_the_general_path_says(odd, layout, monkeypatch):
    def outcome():
        decoded = decode([Record(n, value, b"key", NOW - n) for n, value in enumerate(values)], layout)
        rejects = [(reject.record.offset(), reject.refusal.code) for reject in decoded.rejects]
        return listed(decoded), decoded.sources.tolist(), decoded.changes.timestamps.tolist(), rejects

    values = [pack(["p", "q"], fill=2), ODD[odd], pack(["r"], fill=3)]
    assert PlainMsgpack(PLAIN).read(values[::2]).counts == [2, 1]
    quick = outcome()
    monkeypatch.setattr(PlainMsgpack, "read", lambda *_: None)
    assert quick == outcome()
