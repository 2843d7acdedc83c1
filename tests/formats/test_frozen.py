"""What a release stored opens in every later one. The files in `frozen/` are never rewritten."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import redis

from vecsketch.agents.config.stream_config import StreamConfig
from vecsketch.agents.features import drift
from vecsketch.agents.state.delivery import deliver
from vecsketch.agents.state.migration import load_shard
from vecsketch.agents.state.shard import Shard, ShardKey
from vecsketch.agents.state.store import CheckpointStore
from vecsketch.serde import dumps, loads
from vecsketch.serde.envelope import unseal
from vecsketch.sketch_core import KINDS, PDALSH

from support.data import Record

FROZEN = Path(__file__).parent / "frozen" / "v1"
EXPECTED = json.loads((FROZEN / "expected.json").read_text())
QUERIES = np.array(EXPECTED["queries"], np.float32)
STREAM = StreamConfig.read("s", EXPECTED["stream"])


def flat(answer):
    return np.hstack(answer) if isinstance(answer, list) else answer


def assert_answers(sketch, expected):
    found = sketch.query() if expected.keys() & {"score", "distinct"} else sketch.query(QUERIES)
    for field, value in expected.items():
        if field in ("ids", "labels"):
            assert getattr(found, field) == value
        elif field == "scores":
            assert found.scores == list(map(pytest.approx, value))
        else:
            np.testing.assert_allclose(flat(getattr(found, field)), value, rtol=1e-4)


@pytest.mark.parametrize("name", EXPECTED["sketches"])
def test_a_sketch_gives_the_answers_that_it_gave(name, monkeypatch):
    monkeypatch.chdir(FROZEN)
    assert_answers(loads((FROZEN / f"{name}.vskt").read_bytes()), EXPECTED["sketches"][name])


def test_every_kind_of_sketch_has_a_fixture():
    assert {unseal(path.read_bytes()).kind for path in FROZEN.parent.glob("*/*.vskt")} == set(KINDS)


def test_an_archive_opens_and_goes_on(tmp_path):
    with PDALSH(shutil.copytree(FROZEN / "archive", tmp_path / "copy"), 4, expected_size=1000, buffer=64) as archive:
        assert_answers(archive, EXPECTED["archive"])
        archive.update(QUERIES[0], ids="v10")
        assert (archive.stored(), archive.query(QUERIES[0], k=1).ids) == (75, [["v10"]])


def test_stored_groups_still_recognise_their_copies():
    sketch = loads((FROZEN / "distinct-sampler.vskt").read_bytes())
    name, point = EXPECTED["sampled_point"]
    assert name in sketch.sample(1000)
    sketch.update(point, ids="copy", timestamps=10**12 + 599)
    assert name not in sketch.sample(1000)
    assert "copy" in sketch.sample(1000)


@pytest.fixture
def store(valkey_url):
    client = redis.Redis.from_url(valkey_url)
    for key, value in json.loads((FROZEN / "redis.json").read_text()).items():
        if isinstance(value, dict):
            client.hset(key, mapping={field: bytes.fromhex(data) for field, data in value.items()})
        else:
            client.set(key, value)
    return CheckpointStore(client, "frozen")


def test_a_checkpoint_in_redis_restores_its_shard(store):
    key = ShardKey("s", "t", 0)
    shard = Shard.restore(STREAM, store.read(key, store.head(key).current))
    assert asdict(shard.progress).items() >= EXPECTED["progress"].items()
    for section, expected in EXPECTED["shard"].items():
        assert_answers(shard.sketches[section], expected)


def test_a_baseline_in_redis_is_accepted(store):
    saved = drift.OP.fetch(store, STREAM, SimpleNamespace(options={"baseline": "then"}))["saved"]
    assert saved.sizes.sum() == EXPECTED["baseline_vectors"]


FORMAT_2 = FROZEN.parent / "v2"


def test_a_checkpoint_of_format_2_restores_its_shard_and_knows_its_last_record(valkey_url):
    client, expected = redis.Redis.from_url(valkey_url), json.loads((FORMAT_2 / "expected.json").read_text())
    for name, fields in json.loads((FORMAT_2 / "redis.json").read_text()).items():
        client.hset(name, mapping={field: bytes.fromhex(data) for field, data in fields.items()})
    store, key = CheckpointStore(client, "frozen-2"), ShardKey("s", "t", 0)
    manifest = store.head(key).current
    shard = Shard.restore(StreamConfig.read("s", expected["stream"]), store.read(key, manifest))
    assert asdict(shard.progress).items() >= expected["progress"].items()
    assert asdict(manifest.observed).items() >= expected["observed"].items()
    assert_answers(shard.sketches["distinct"], expected["distinct"])


def test_a_distinct_sampler_of_format_2_ranks_its_groups_as_it_did():
    """Loading ranks every group again, and saves them in that order."""
    frozen = (FORMAT_2 / "distinct-sampler.vskt").read_bytes()
    assert unseal(frozen).version == 2
    assert dumps(loads(frozen)) == frozen


@pytest.mark.parametrize("name", ["sann-codes", "sann-codes-wide"])
def test_codes_of_format_2_give_the_answers_that_they_gave_and_go_on(name):
    """The first has a window, dropped and deleted points, two trained segments and a head. The second has ids that
    ascend, and a codec of two blocks whose strongest axes are mixed.
    """
    frozen, expected = (FORMAT_2 / f"{name}.vskt").read_bytes(), json.loads((FORMAT_2 / f"{name}.json").read_text())
    ann = loads(frozen)
    assert (unseal(frozen).version, dumps(ann)) == (2, frozen)
    found = ann.query(expected["queries"], k=5, recall=1)
    assert (found.ids, found.sample_rate, found.searched) == (
        expected["ids"],
        expected["sample_rate"],
        expected["searched"],
    )
    np.testing.assert_allclose(found.distances, expected["distances"], rtol=1e-4)
    ann.update(expected["queries"], ids=[ids[0] for ids in expected["ids"]], timestamps=expected["newest"])
    assert ann.stored() == expected["searched"]
    assert ann.query(expected["queries"], k=1).ids == [ids[:1] for ids in expected["ids"]]


TAGGED = json.loads((FORMAT_2 / "expected-tagged.json").read_text())


def frozen_sketch(name):
    return loads((FORMAT_2 / f"{name}.vskt").read_bytes())


@pytest.mark.parametrize("name", TAGGED["sketches"])
def test_fields_groups_and_a_lengthened_window_give_the_answers_that_they_gave(name):
    expected = dict(TAGGED["sketches"][name])
    found = frozen_sketch(name).query(TAGGED["queries"], **expected.pop("options"))
    for field, value in expected.items():
        assert getattr(found, field) == (value if field in ("ids", "fields") else pytest.approx(value))


def test_a_deduplicator_and_an_explainer_remember_their_records():
    copies = 2 * np.array(TAGGED["queries"])
    assert frozen_sketch("deduplicator").check(copies, ids=list("abc"), groups="g").originals == TAGGED["originals"]
    assert frozen_sketch("drift-explainer").explain(3).examples == TAGGED["examples"]


def test_an_archive_with_fields_and_groups_opens(tmp_path):
    settings = {"expected_size": 1000, "buffer": 32, "fields": ["a", "t"], "grouped": True}
    with PDALSH(shutil.copytree(FORMAT_2 / "archive", tmp_path / "copy"), 16, **settings) as archive:
        found = archive.query(TAGGED["queries"], 3, group=1, filter={"a": {"$lt": 3}})
    assert {"ids": found.ids, "fields": found.fields} == TAGGED["archive"]


def test_a_checkpoint_with_a_changelog_restores_and_takes_the_next_parcel(valkey_url):
    client, stream = redis.Redis.from_url(valkey_url), StreamConfig.read("s", TAGGED["stream"])
    for name, fields in json.loads((FORMAT_2 / "redis-changelog.json").read_text()).items():
        client.hset(name, mapping={field: bytes.fromhex(data) for field, data in fields.items()})
    store, key = CheckpointStore(client, "frozen-2"), ShardKey("s", stream.internal_topic, 0)
    shard, records = (
        load_shard(store, key, stream, store.head(key).current),
        [Record(2, (FORMAT_2 / "parcel.msgpack").read_bytes())],
    )
    shard.take(deliver(stream, 0, shard.progress, records), records, 3)
    found, counts = shard.sketches["neighbors"].query(TAGGED["queries"], 3, group=1), shard.progress
    assert {
        "ids": found.ids,
        "fields": found.fields,
        "counts": [counts.applied, counts.deleted, counts.duplicates],
    } == TAGGED["routed"]


def test_a_baseline_with_examples_is_accepted():
    stream = StreamConfig.read("s", {"topics": ["t"], "dim": 16, "drift": {"rows": 2, "cells": 8}})
    store = SimpleNamespace(read_baseline=lambda stream, name: (FORMAT_2 / "baseline.bin").read_bytes())
    fetched = drift.OP.fetch(store, stream, SimpleNamespace(options={"baseline": "then", "explain": 3}))
    assert fetched["saved"].sizes.sum() == TAGGED["baseline_vectors"]
    assert set(drift._unpack_examples(fetched["earlier"]).ids) <= set(map(str, range(160)))
