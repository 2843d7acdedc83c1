from hypothesis import given
from hypothesis import strategies as st

from vecsketch.agents.transport.ledger import Ledger


@given(st.lists(st.tuples(st.integers(0, 60), st.sets(st.integers(0, 59))), max_size=6))
def test_across_any_handovers_each_query_is_answered_exactly_once(owners):
    answered, committed = [], (-1001, None)
    for read_up_to, finished in [*owners, (60, set(range(60)))]:
        ledger = Ledger.resume(*committed)
        for offset in range(max(committed[0], 0), read_up_to):
            if ledger.admit(offset) and offset in finished:
                answered.append(offset)
                ledger.close(offset)
        committed = ledger.to_commit()
    assert sorted(answered) == list(range(60))


def test_too_many_open_queries_still_fit_a_commit_and_none_is_forgotten():
    ledger = Ledger()
    open_offsets = range(10**15, 10**15 + 10**9, 10**6)
    for offset in open_offsets:
        ledger.admit(offset)
    offset, metadata = ledger.to_commit()
    resumed = Ledger.resume(offset, metadata)
    assert len(metadata) < 4096
    assert all(resumed.admit(offset) for offset in open_offsets)
