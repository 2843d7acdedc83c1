"""Fields, filters and groups through a real worker."""

import json

import numpy as np
import pytest

from vecsketch.client import QueryError
from vecsketch.sketch_core.exact import exact_density, exact_distances

from support.data import as_json, clustered
from support.rig import http, metric
from support.servers import eventually

VECTORS = clustered(3000, 16)
CUSTOMERS = [f"c{n}" for n in np.random.default_rng(0).zipf(1.5, len(VECTORS)) % 40]
FIELDS = [{"customer": name, "lang": ("en", "de")[n % 2], "meta.title": f"T{n}"} for n, name in enumerate(CUSTOMERS)]
KEPT = {"dim": 16, "fields": ["lang", "meta.title"]}


@pytest.fixture(scope="module")
def rig(shared_rig):
    rig, archive = shared_rig, {"path": str(shared_rig.folder / "archive"), "buffer": 256}
    grouped = KEPT | {"group_by": "customer", "group_partitions": 3, "neighbors": {"memory": "60kB"}, "scores": {}}
    streams = {"grouped": grouped | {"archive": archive}, "plain": KEPT | {"topics": [rig.topic("grouped")]}}
    rig.configure(
        streams | {"keyed": {"dim": 2, "metric": "l2", "group_by": "@key"}, "small": KEPT | {"group_by": "who"}}
    )
    rig.worker, client = rig.start_worker(), rig.client()
    client.send(rig.topic("grouped"), VECTORS[:2900], range(2900), fields=FIELDS[:2900])
    client.send(rig.topic("grouped"), VECTORS[2900:], range(2900, 3000), fields=FIELDS[2900:], packed=False, json=True)
    rig.asker = client
    return rig


def nearest(query, wanted, k):
    rows = np.flatnonzero(wanted)
    return list(map(str, rows[np.argsort(exact_distances("cosine", query, VECTORS[rows])[0])[:k]]))


def test_a_filter_returns_the_nearest_matches_with_their_fields(rig):
    (result,) = rig.asker.neighbors(VECTORS[0], k=5, stream="plain", filter={"lang": "de"}).results
    assert [each["id"] for each in result["neighbors"]] == nearest(VECTORS[0], np.arange(3000) % 2, 5)
    assert all(each["fields"] == {"lang": "de", "meta.title": f"T{each['id']}"} for each in result["neighbors"])
    assert result["searched"] == 1500


@pytest.mark.parametrize("index", ["sample", "archive"])
def test_a_small_group_is_whole_while_a_large_one_is_sampled(rig, index):
    own = np.array(CUSTOMERS) == "c17"
    reply = rig.asker.neighbors(VECTORS[0], k=3, stream="grouped", group="c17", filter={"lang": "en"}, index=index)
    assert [each["id"] for each in reply.results[0]["neighbors"]] == nearest(
        VECTORS[0], own & (np.arange(3000) % 2 == 0), 3
    )
    assert reply.complete
    assert {entry["topic"] for entry in reply.coverage["partitions"]} == {rig.topic("grouped")}
    assert sum(entry["next_offset"] for entry in reply.coverage["partitions"]) == sum(
        rig.read(rig.topic("grouped"))[1].values()
    )
    small, large = (rig.asker.stats(stream="grouped", group=name).results[0] for name in ("c17", "c1"))
    assert small == {"stored": own.sum(), "sample_rate": 1.0, "count": own.sum()}
    assert large["sample_rate"] < 0.5
    assert large["count"] == pytest.approx(CUSTOMERS.count("c1"), rel=0.25)
    assert (
        rig.asker.stats(stream="grouped").results[0]["applied"]
        == metric(rig.worker, "vecsketch_vectors_total", stream="grouped")
        == 3000
    )
    assert '"c17"' not in http(rig.worker, "/metrics")[1]


def test_density_within_a_group_comes_from_the_sample(rig):
    (result,) = rig.asker.density(VECTORS[0], stream="grouped", group="c17").results
    lsh = rig.config.streams["grouped"].new_sketches()["density"].lsh
    assert result["density"] == pytest.approx(
        exact_density(lsh, VECTORS[:1], VECTORS[np.array(CUSTOMERS) == "c17"])[0], rel=1e-4
    )


def test_scores_name_their_group_fields_and_source(rig):
    rig.asker.stats(stream="grouped")
    topic = rig.config.scores_topic(rig.config.streams["grouped"])
    eventually(lambda: len(rig.read(topic)[0]) >= 3000)
    scores = [json.loads(record.value()) for record in rig.read(topic)[0]]
    assert sorted(int(score["id"]) for score in scores) == list(range(3000))
    assert all(score["fields"] | {"customer": score["group"]} == FIELDS[int(score["id"])] for score in scores)
    assert {score["topic"] for score in scores} == {rig.topic("grouped")}


def test_an_id_is_found_when_it_changes_its_group_and_when_it_is_deleted(rig):
    client, topic = rig.client(), rig.topic("small")
    for who in "abcdefg":
        client.send(topic, VECTORS[0], "wanderer", fields={"who": who, "lang": who})
        everywhere = client.neighbors(VECTORS[0], stream="small", filter={"lang": {"$in": list("abcdefg")}}).results[0]
        assert (everywhere["searched"], everywhere["neighbors"][0]["fields"]["lang"]) == (1, who)
    client.delete(topic, "wanderer")
    assert client.stats(stream="small", group="g").results[0]["stored"] == 0


def test_the_key_can_be_the_group(rig):
    client = rig.client()
    rig.produce(rig.topic("keyed"), [(b"s1", b"[1, 2]"), (b"s1", b"[3, 4]")])
    client.send(rig.topic("keyed"), [[5, 6], [7, 8], [9, 9]], key="s2")
    eventually(
        lambda: [client.stats(stream="keyed", group=name).results[0]["stored"] for name in ("s1", "s2")] == [2, 3]
    )


def test_bad_records_are_rejected_with_their_reasons(rig):
    vector = {"vector": VECTORS[0].tolist()}
    bad = [
        vector,
        vector | {"who": 1.5},
        vector | {"who": "x", "lang": {"a": 1}},
        vector | {"who": "x", "lang": "x" * 5000},
    ]
    after = rig.produce(rig.topic("small"), [(b"bad", as_json(each)) for each in bad])
    assert rig.client().stats(stream="small", after=after).results[0]["rejected"] == 4
    reasons = [dict(record.headers())["reason"] for record in rig.read(rig.config.kafka.rejects_topic)[0]]
    assert sorted(reasons) == [b"bad_field", b"bad_field", b"bad_group", b"missing_group"]


@pytest.mark.parametrize(
    ("op", "options", "message"),
    [
        ("neighbors", {"filter": {"colour": 1}}, "known: lang, meta.title"),
        ("neighbors", {"filter": {"lang": {"$like": 1}}}, r"known: \$eq"),
        ("neighbors", {"stream": "plain", "group": "a"}, "needs group_by"),
        ("neighbors", {"group": ["a"]}, "a group must be text"),
        ("density", {"group": "a", "estimator": "mean"}, "use the estimator sample"),
        ("stats", {"filter": {}}, "takes no filter; these do: density, neighbors"),
        ("vector", {"of": "1", "group": "a"}, "takes no group"),
    ],
)
def test_bad_queries_are_refused(rig, op, options, message):
    with pytest.raises(QueryError, match=message):
        rig.asker.query(op, VECTORS[0], **{"stream": "grouped"} | options)


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_load_sends_fields_and_query_prints_them_as_text(rig, kind):
    title, path = "[red]1984\x1b[2J", rig.folder / f"file.{kind}"
    rows = [
        {"id": f"{kind}{n}", "vector": VECTORS[n].tolist(), "who": who, "lang": 7.5}
        for n, who in enumerate([kind, None])
    ]
    if kind == "csv":
        lines = [f'{row["id"]},"{row["vector"]}",{row["who"] or ""},7.5,{title}' for row in rows]
        path.write_text("\n".join(["id,vector,who,lang,meta.title", *lines]))
    elif kind == "jsonl":
        path.write_text("\n".join(json.dumps(row | {"meta": {"title": title}}) for row in rows))
    else:
        import pyarrow.parquet

        pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row | {"meta": {"title": title}} for row in rows]), path)
    loaded = rig.run("load", path, "-s", "small", "--wait")
    assert (loaded.returncode, "it has no 'who'" in loaded.stdout) == (3, True)
    shown = rig.run(
        "query", "neighbors", "-s", "small", "--id", f"{kind}0", "--group", kind, "--filter", '{"lang": 7.5}'
    )
    assert "[red]1984\\x1b[2J" in shown.stdout
    assert "\x1b" not in shown.stdout
