import json
import tomllib

import numpy as np
import pytest

from vecsketch.agents import load_config
from vecsketch.serde.records import RecordDecoder

from support.data import as_json, clustered
from support.decoding import listed
from support.registry import ROW, avro, framed, registry
from support.rig import Rig, vecsketch

PLAIN = {"id": 7, "vector": [1, 2, 3]}


@pytest.fixture
def rig(embedded, tmp_path):
    with Rig(*embedded, tmp_path) as rig:
        yield rig


@pytest.mark.parametrize(
    ("value", "flags"),
    [
        (as_json({"meta": {"doc_id": 7, "tags": ["a"]}, "body": {"text": "abcd", "emb": [1, 2, 3]}}), []),
        (
            as_json({"schema": {}, "payload": {"op": "c", "before": None, "after": {"pk": 7, "embedding": "[1,2,3]"}}}),
            [],
        ),
        (as_json({"data": [{"index": 0, "embedding": "AACAPwAAAEAAAEBA"}]}), []),
        (np.array([1, 2, 3], "<f2").tobytes(), ["--format", "raw", "--dtype", "float16"]),
        (framed(1, avro(ROW, PLAIN)), ["--schema-registry"]),
    ],
    ids=["nested", "debezium", "api", "raw", "avro"],
)
def test_init_writes_a_config_that_reads_the_topic(rig, value, flags):
    rig.produce(rig.topic("in"), [(b"7", value)] * 5 + [(b"7", b"?"), (b"7", None)])
    with registry({1: ROW}) as server:
        flags = [*flags, server.url] if flags == ["--schema-registry"] else flags
        result = vecsketch("init", "--topic", rig.topic("in"), "--brokers", rig.brokers, *flags, cwd=rig.folder)
        assert "5 of the newest 6 records" in result.stdout, result.stderr
        (stream,) = load_config(rig.path, {}).streams.values()
        decoded = RecordDecoder(stream.layout, "l2", "t", 0, stream.schemas).decode(rig.read(rig.topic("in"))[0][:1])
    assert (stream.topics, listed(decoded)) == ((rig.topic("in"),), [("7", [1, 2, 3])])


def test_init_says_what_it_cannot_do_and_keeps_files_and_secrets(rig):
    rig.produce(rig.topic("in"), [(None, np.ones(3, "<f4").tobytes())])
    for topic, cause in ((rig.topic("in"), "--format raw"), (rig.topic("inn"), f"did you mean '{rig.topic('in')}'")):
        assert cause in vecsketch("init", "--topic", topic, "--brokers", rig.brokers, cwd=rig.folder).stderr
    np.save(rig.folder / "my.npy", np.ones((2, 5)))
    vecsketch("init", "my.npy", "--redis-url", "redis://:hunter2@127.0.0.1:1/0", cwd=rig.folder)
    written = rig.path.read_text()
    assert (tomllib.loads(written)["streams"]["my"]["dim"], "hunter2" in written) == (5, False)
    assert "--force" in vecsketch("init", "my.npy", cwd=rig.folder).stderr
    assert (
        load_config(tomllib.loads(written.replace("# [", "[").replace("\n# threshold", "\nthreshold")), {})
        .streams["my"]
        .scores
    )


def test_load_sends_what_it_can_reports_the_rest_and_its_ids_can_be_asked_about(rig):
    rig.configure(
        {"rows": {"dim": 2, "format": "json", "id_field": "doc.pk", "vector_field": "doc.e"}, "big": {"dim": 512}}
    )
    rig.start_worker()
    lines = ["1.5,2", "oops,3", "0,0", "4,5", "nan,1", "-6,7", "1"]
    result = rig.run("load", "-", "-s", "rows", "--json", "--wait", "--id-prefix", "r", input="\n".join(lines))
    report = json.loads(result.stdout)
    assert (result.returncode, report["sent"], report["skipped"]) == (3, 3, 4)
    assert sorted(skip["place"] for skip in report["first_skipped"]) == ["line 2", "line 3", "line 5", "line 7"]
    found = json.loads(rig.run("query", "neighbors", "-s", "rows", "--id", "r3", "--json").stdout)["results"][0][
        "neighbors"
    ]
    assert [neighbor["id"] for neighbor in found] == ["r3", "r0", "r5"]
    assert "is not stored" in rig.run("query", "density", "-s", "rows", "--id", "r1").stderr

    # More than the embedded broker keeps, so this passes only if the load waits for the worker.
    np.save(rig.folder / "big.npy", clustered(15_000, 512))
    result = rig.run("load", rig.folder / "big.npy", "-s", "big", "--wait")
    assert (result.returncode, "sent 15,000 vectors" in result.stdout) == (0, True)
    assert rig.client().stats(stream="big").results[0].items() >= {"applied": 15_000, "lost": 0}.items()
    assert "the stream's dim is 2" in rig.run("load", rig.folder / "big.npy", "-s", "rows").stderr
