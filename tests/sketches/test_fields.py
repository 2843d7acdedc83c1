"""Fields and filters, in every storage and in the archive, against a plain Python oracle."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vecsketch.serde import dumps, loads
from vecsketch.sketch_core import PDALSH, SANN
from vecsketch.sketch_core.exact import exact_density, exact_distances
from vecsketch.sketch_core.hashing.lsh import LSH
from vecsketch.sketch_core.sann.coded import queries as coded_queries

from support.data import clustered, decaying
from support.filters import NAMES, filters, passes, random_fields

DIM = 24
FORMS = {
    "exact": {},
    "int8": {"storage": "int8", "memory": "2MB"},
    "sampled rows": {"storage": "float32", "memory": "150kB"},
    "codes": {"memory": "280kB"},
    "grouped rows": {"memory": "150kB", "grouped": True},
    "grouped codes": {"memory": "280kB", "grouped": True},
}


class Played:
    """A sketch and a dictionary, after the same replacements, deletes, expiry, restores and a merge."""

    def __init__(self, form):
        self.points, self.rng, self.form = {}, np.random.default_rng(0), FORMS[form]
        self.ann, other = (SANN(DIM, "l2", window="10s", fields=NAMES, **self.form) for _ in "12")
        for step in range(14):
            self.feed(self.ann, "a", step)
            self.feed(other, "b", step)
            self.ann = loads(dumps(self.ann))
        self.ann = loads(dumps(self.ann.merge(other)))
        self.feed(self.ann, "b", 14)

    def feed(self, ann, prefix, step):
        ids = [f"{prefix}{n}" for n in self.rng.integers(6000, size=400)]
        fields, groups = [random_fields(self.rng) for _ in ids], self.rng.zipf(1.5, len(ids)) % 50
        grouping = {"groups": groups} if ann.grouped else {}
        ann.update(decaying(len(ids), DIM, step), ids, timestamps=1000 * step, fields=fields, **grouping)
        self.points |= {name: (own, group, step) for name, own, group in zip(ids, fields, groups, strict=True)}
        ann.delete(gone := [f"{prefix}{n}" for n in self.rng.integers(6000, size=200)])
        self.points = {name: point for name, point in self.points.items() if name not in gone and point[2] > step - 10}
        assert ann.nbytes <= ann.max_nbytes


@pytest.fixture(scope="module", params=FORMS)
def played(request):
    return Played(request.param)


def everything(sketch, **options):
    return sketch.query(np.ones(DIM), 10**5, **options)


def test_every_point_comes_back_with_its_own_fields(played):
    found = everything(played.ann)
    assert played.ann.storage == ("codes" if played.form.get("memory") == "280kB" else played.ann.storage)
    assert len(found.ids[0]) == found.searched > 200
    assert found.searched / found.sample_rate == pytest.approx(len(played.points), rel=0.25)
    for name, fields in zip(found.ids[0], found.fields[0], strict=True):
        wanted = dict.fromkeys(NAMES) | played.points[name][0]
        assert repr(fields) == repr(wanted)
    assert played.ann.fields_of(name) == fields
    assert played.ann.fields_of("absent") is None


@settings(max_examples=60)
@given(filter=filters, group=st.sampled_from([None, 1, 7, 99]))
def test_a_filter_finds_just_the_stored_points_that_pass_it(played, filter, group):
    group = group if played.ann.grouped else None
    stored = {name: played.points[name] for name in everything(played.ann).ids[0]}
    wanted = {name for name, (fields, own, _) in stored.items() if passes(fields, filter) and group in (None, own)}
    assert set(everything(played.ann, filter=filter, group=group).ids[0]) == wanted
    few = played.ann.query(decaying(3, DIM, kind=5), 7, filter=filter, group=group)
    assert few.searched == played.ann.stored(filter=filter, group=group) == len(wanted)
    assert all(len(ids) == min(7, len(wanted)) and set(ids) <= wanted for ids in few.ids)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("window", [None, "2s"])
def test_batches_and_restores_do_not_change_the_bytes(form, window):
    rng, count = np.random.default_rng(1), 6000
    vectors = np.vstack([decaying(count // 2, DIM, kind=kind) for kind in (0, 1)])
    columns = {"ids": rng.integers(5000, size=count), "timestamps": np.arange(count) + rng.integers(300, size=count)}
    columns["fields"] = [random_fields(rng) for _ in vectors]
    columns |= {"groups": rng.zipf(1.5, count) % 50} if "grouped" in form else {}
    whole, pieces = (SANN(DIM, window=window, fields=NAMES, **FORMS[form]) for _ in "12")
    whole.update(vectors, **columns)
    for start in range(0, count, 377):
        pieces.update(
            vectors[start : start + 377], **{name: each[start : start + 377] for name, each in columns.items()}
        )
        pieces = loads(dumps(pieces))
    assert dumps(pieces) == dumps(whole)


@pytest.fixture(scope="module")
def clusters():
    vectors, ann = clustered(30_000, 48, clusters=20, spread=0.8), SANN(48, "l2", memory="3MB", fields=["n", "side"])
    ann.update(vectors, fields=[{"n": n, "side": side} for n, side in enumerate(vectors[:, :9].sum(axis=1))])
    return vectors, ann


@pytest.mark.parametrize("share", [0.9, 0.5, 0.05, 0.005, 0.0005])
@pytest.mark.parametrize("against", [False, True])
@pytest.mark.parametrize("batch", [10, 100])
def test_recall_holds_however_rare_or_far_the_matches_are(clusters, share, against, batch):
    (vectors, ann), queries = clusters, clustered(1000, 48, seed=1, clusters=20, spread=0.8)
    queries = queries[np.argsort(-queries[:, :9].sum(axis=1))[:100]]
    name, column = ("side", vectors[:, :9].sum(axis=1)) if against else ("n", np.arange(len(vectors)))
    matches = np.flatnonzero(column <= (limit := np.quantile(column, share, method="lower")))
    true = matches[np.argsort(exact_distances("l2", queries, vectors[matches]))[:, :10]]
    answers = [ann.query(part, filter={name: {"$lte": limit}}) for part in np.split(queries, 100 // batch)]
    found = [ids for answer in answers for ids in answer.ids]
    assert (ann.storage, answers[0].searched) == ("codes", len(matches))
    assert np.mean([len(set(map(int, a)) & set(b)) for a, b in zip(found, true, strict=True)]) >= 9.5


@pytest.mark.parametrize(("count", "spread"), [(10, 0.4), (200, 1.0)])
def test_a_query_alone_finds_its_neighbors_when_the_filter_shuts_out_its_own_cluster(count, spread):
    vectors, queries = np.split(clustered(40_200, 64, clusters=count, spread=spread), [40_000])
    axis = np.linalg.eigh(np.cov(vectors[:5000].T))[1][:, -1]
    side, queries = vectors @ axis, queries[np.argsort(-queries @ axis)[:40]]
    ann, matches = SANN(64, "l2", fields=["side"]), np.flatnonzero(side < np.median(side))
    ann.update(vectors, fields=[{"side": each} for each in side])
    true = matches[np.argsort(exact_distances("l2", queries, vectors[matches]))[:, :10]]
    found = [ann.query(query, filter={"side": {"$lt": np.median(side)}}).ids[0] for query in queries]
    assert np.mean([len(set(map(int, a)) & set(b)) for a, b in zip(found, true, strict=True)]) >= 9.6


def test_points_that_are_picked_out_by_masks_give_what_a_copy_of_them_gives(clusters, monkeypatch):
    (vectors, ann), answers = clusters, []
    for masked_queries in (0, 10**6):
        monkeypatch.setattr(coded_queries, "_MASKED_QUERIES", masked_queries)
        found = ann.query(vectors[:15] + 0.1, filter={"side": {"$lt": -1}}, recall=0.8)
        answers.append((found.ids, [each.tolist() for each in found.distances]))
    assert answers[0] == answers[1]
    assert 2000 < found.searched < 20_000


@pytest.mark.parametrize("limit", [40, 20_000])
def test_density_under_a_filter_is_that_of_the_matches(clusters, limit):
    vectors, ann = clusters
    found = ann.density(vectors[-30:], power=2, bandwidth=20, filter={"n": {"$lt": limit}})
    exact = exact_density(LSH(48, "l2", rows=1, power=2, bandwidth=20), vectors[-30:], vectors[:limit])
    assert found.count == limit
    assert found.density == pytest.approx(exact, rel=0.03)
    assert ann.density(vectors[0], filter={"n": -1}).count == 0


def test_the_papers_form_keeps_fields_too():
    ann = SANN(2, "l2", n=100, eta=0, radius=1, c=2, fields=["a"])
    ann.update([[0, 0], [0, 1], [9, 9]], fields=[{"a": 1}, {"a": 2}, {"a": 2}])
    assert loads(dumps(ann)).query([0, 0], filter={"a": 2}).fields == [[{"a": 2}]]


@pytest.fixture(scope="module")
def archived(tmp_path_factory):
    rng, points, folders = np.random.default_rng(2), {}, [tmp_path_factory.mktemp("archive") for _ in "12"]
    archives = [PDALSH(folder, DIM, buffer=64, fields=NAMES, grouped=True) for folder in folders]
    for step in range(20):
        ids = [f"{step % 2}-{n}" for n in rng.integers(400, size=70)]
        fields, groups = [random_fields(rng) for _ in ids], rng.integers(3, size=len(ids))
        archives[step % 2].update(decaying(len(ids), DIM, step), ids, fields=fields, groups=groups)
        archives[step % 2].delete(gone := [f"{step % 2}-{n}" for n in rng.integers(400, size=30)])
        points |= dict(zip(ids, zip(fields, groups, strict=True), strict=True))
        points = {name: point for name, point in points.items() if name not in gone}
    archives[0].merge(archives[1]).compact()
    for archive in archives:
        archive.close()
    with PDALSH(folders[0], DIM, buffer=64, fields=NAMES, grouped=True) as reopened:
        reopened.update(np.ones(DIM), "buffered", fields={"a": 5}, groups=1)
        yield loads(dumps(reopened)), points | {"buffered": ({"a": 5}, 1)}


@settings(max_examples=40)
@given(filter=filters, group=st.sampled_from([None, 1, 9]))
def test_the_archive_filters_and_returns_fields(archived, filter, group):
    archive, points = archived
    found = everything(archive, filter=filter, group=group)
    wanted = {
        n: dict.fromkeys(NAMES) | own for n, (own, g) in points.items() if passes(own, filter) and group in (None, g)
    }
    assert dict(zip(found.ids[0], found.fields[0], strict=True)) == wanted
    assert len(archive.query(np.zeros(DIM), 3, filter=filter, group=group).ids[0]) == min(3, len(wanted))


def test_a_grouped_archive_keeps_no_delete_of_an_id_that_it_lacks(tmp_path):
    with PDALSH(tmp_path, 2, buffer=16, grouped=True) as archive:
        archive.update([[1, 2]], ["a"], groups="g")
        archive.delete([*range(100), "a", "a"])
        assert (archive.flushes, archive.stored()) == (0, 0)


def deep(levels):
    return {"$and": [deep(levels - 1)]} if levels else {"lang": "en"}


@pytest.mark.parametrize(
    ("filter", "message"),
    [
        ({"lnag": "en"}, "unknown field 'lnag' in the filter; did you mean 'lang'. Known: lang, price"),
        ({"zzz": 1}, "known: lang, price"),
        ({"price": {"$regex": "a"}}, r"unknown operator '\$regex' for 'price'; known: \$eq, \$ne"),
        ({"$not": {}}, r"known: \$and and \$or"),
        ({"lang": ["en", "de"]}, r"use \$in"),
        ({"lang": {"$in": "en"}}, "needs a list"),
        ({"lang": {}}, "must be text"),
        ({"price": {"$lt": None}}, "needs a number or text"),
        ({"price": {"$lt": float("nan")}}, "must be finite"),
        ({"price": {"$exists": 1}}, "true or false"),
        ({"$or": []}, "one or more filters"),
        ("lang = 'en'", "must be an object"),
        (deep(8), "8 levels"),
        ({"$or": [{"price": n} for n in range(65)]}, "64 conditions"),
        ({"$or": [{}] * 10**5}, "64 conditions"),
        ({"price": {"$in": list(range(4097))}}, "4,096 values"),
    ],
)
def test_a_bad_filter_is_refused_with_its_cause(filter, message):
    with pytest.raises(ValueError, match=message):
        SANN(2, fields=["lang", "price"]).query([1, 1], filter=filter)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"lang": {"a": 1}}, "the field 'lang' must be text"),
        ({"lang": [["a"]]}, "must be text"),
        ({"lang": [None]}, "must be text"),
        ({"lang": b"en"}, "must be text"),
        ({"lang": "\ud800"}, "not valid Unicode"),
        ([{"price": 1.0}, {"price": float("nan")}], "must be finite"),
        ({"price": float("-inf")}, "must be finite"),
        ({"price": 2**63}, "beyond 64 bits"),
        ({"lang": "x" * 4096, "price": 1}, "most of them 'lang'; the limit is 4,096"),
        ({"colour": "red"}, "unknown field 'colour'; known: lang, price"),
        ([{}], "2 vectors but the fields of 1"),
        ("en", "must be a dictionary"),
    ],
)
def test_bad_fields_leave_the_sketch_unchanged(fields, message):
    ann = SANN(2, fields=["lang", "price"])
    before = dumps(ann)
    with pytest.raises(ValueError, match=message):
        ann.update([[1, 1], [1, 2]], fields=fields)
    assert dumps(ann) == before


@pytest.mark.parametrize(
    "names", ["lang", ["a", "a"], ["$a"], [""], ["a\n"], [1], list("abcdefghijklmnopqrstuvwxyzABCDEFG")]
)
def test_bad_names_are_refused(names):
    with pytest.raises(ValueError, match="field"):
        SANN(2, fields=names)


def test_numpy_values_are_stored_as_plain_ones():
    ann = SANN(2, fields=["a", "b"])
    ann.update([1, 1], "x", fields={"a": np.float32(0.5), "b": np.array(["p", "q"])})
    assert repr(ann.fields_of("x")) == "{'a': 0.5, 'b': ['p', 'q']}"


@pytest.mark.parametrize("form", FORMS)
def test_fields_that_grow_to_their_limit_stay_within_the_memory(form):
    ann = SANN(DIM, fields=["text"], **FORMS[form] | {"memory": FORMS[form].get("memory", "1MB")})
    for step, length in enumerate([0, 0, 0, 4000, 4090, 5]):
        ann.update(decaying(1500, DIM, step), fields={"text": "x" * length}, groups=step if ann.grouped else None)
        assert ann.nbytes <= ann.max_nbytes
        assert len(dumps(ann)) <= ann.max_nbytes
    assert loads(dumps(ann)).stored() > 10
