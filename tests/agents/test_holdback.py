"""A trickle is gathered into batches, and nothing is lost, reordered or kept from a query."""

import time

from hypothesis import given
from hypothesis import strategies as st

from vecsketch.agents.transport.holdback import Holdback

from support.feeds import fetch, new_feed


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 70), st.floats(0, 2), st.booleans()), max_size=40))
def test_every_record_is_handed_on_once_in_order_and_in_time(steps):
    holdback, feeds, now = Holdback(3.0), [new_feed(n) for n in range(3)], 100.0
    handed, fetched_at = {feed: [] for feed in feeds}, {feed: [] for feed in feeds}
    for number, count, pause, checkpoint in steps:
        now, feed = now + pause, feeds[number]
        fetched_at[feed] += [now] * count
        if checkpoint:
            holdback.ask_for(feed)
        for part in holdback.exchange([fetch(feed, count)], 48, True, now):
            assert (part.first_offset, part.next_offset) == (len(handed[part.feed]), part.feed.next_offset)
            handed[part.feed] += map(int, part.records)
        assert not checkpoint or len(handed[feed]) == feed.next_offset
        for each in feeds:
            waiting = fetched_at[each][len(handed[each]) :]
            assert handed[each] == list(range(len(handed[each])))
            assert not waiting or (now - waiting[0] < 3 and len(waiting) < 64 and each.held_until == each.next_offset)


def test_a_trickle_waits_until_a_query_comes():
    holdback, feed, now = Holdback(6.0), new_feed(), time.monotonic() + 7
    assert len(holdback.exchange([fetch(feed, 1)], 48, True, now)) == 1
    assert not holdback.exchange([fetch(feed, 1)], 48, True, now)
    assert not holdback.exchange([fetch(feed, 1)], 48, True, now)
    holdback.note_query()
    assert [part.records for part in holdback.exchange([], 48, True, now)] == [[b"1", b"2"]]
    assert len(holdback.exchange([fetch(feed, 1)], 48, True, now)) == 1


def test_large_records_and_streams_with_output_do_not_wait():
    for longest_s, size in ((6.0, 2**18), (0.0, 1)):
        holdback, feed = Holdback(longest_s), new_feed()
        assert all(holdback.exchange([fetch(feed, 1, size)], 48, True, 100.0) for _ in range(3))
