"""Records that arrive while an agent is busy join the batch that waits for it."""

import asyncio

from confluent_kafka import KafkaError
from hypothesis import given
from hypothesis import strategies as st

from vecsketch.agents.transport.batch_queue import BatchQueue

from support.feeds import fetch, new_feed


def test_a_busy_agent_finds_all_that_came_meanwhile_in_one_batch():
    async def check():
        queue, a, b = asyncio.Queue(2), new_feed(0), new_feed(1)
        batches = BatchQueue(queue)
        await batches.put([fetch(a, 1)], 100)
        in_hand = queue.get_nowait()
        for _ in range(10):
            await asyncio.wait_for(batches.put([fetch(a, 2), fetch(b, 3)], 100), 5)
        (last := fetch(b, 0)).error = KafkaError(KafkaError._LOG_TRUNCATION)
        await batches.put([last], 100)
        assert [(part.first_offset, part.next_offset, len(part.records)) for part in in_hand] == [(0, 1, 1)]
        found = [(part.feed, part.first_offset, part.next_offset, part.error) for part in queue.get_nowait()]
        assert found == [(a, 1, 21, None), (b, 0, 30, last.error)]
        assert queue.empty()

    asyncio.run(check())


@given(st.lists(st.none() | st.dictionaries(st.integers(0, 2), st.integers(0, 10), min_size=1), max_size=40))
def test_every_record_arrives_once_and_in_order_in_batches_within_the_limit(steps):
    async def check():
        queue, feeds = asyncio.Queue(), [new_feed(n) for n in range(3)]
        batches, taken = BatchQueue(queue), {feed: [] for feed in feeds}
        for step in steps + [None] * len(steps):
            if step is not None:
                await batches.put([fetch(feeds[number], count) for number, count in step.items()], 30)
            elif not queue.empty():
                batch = queue.get_nowait()
                assert sum(len(part.records) for part in batch) <= 30
                for part in batch:
                    assert part.first_offset == len(taken[part.feed])
                    taken[part.feed] += map(int, part.records)
                    assert part.next_offset == len(taken[part.feed])
        assert taken == {feed: list(range(feed.next_offset)) for feed in feeds}

    asyncio.run(check())
