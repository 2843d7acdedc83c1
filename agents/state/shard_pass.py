"""Answering one request from many shards of a stream, in one pass."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ...sketch_core.common.errors import MissingRunError
from ..features import OPS, ShardRequest
from .coverage import OTHER_SETTINGS, Answer, Flawless, can_answer, coverage_of, flawless_of
from .repartition import minds_new_partitions
from .shard import Shard
from .shard_state import ShardState, TornShard

#: A shard's answer, why it gives none, or the loss of its archive's files.
Outcome = Answer | Flawless | str | MissingRunError


def answer_from_all(states: Sequence[ShardState], request: ShardRequest) -> list[Outcome]:
    """An outcome for each state. It blocks. The states must be in the order of their keys, so that two passes cannot
    each wait for a lock that the other holds.
    """
    if is_one_pass(request):
        return _answer_locked(states, request)
    return [outcome for state in states for outcome in _answer_locked([state], request)]


def is_one_pass(request: ShardRequest) -> bool:
    """Whether shards answer this request together."""
    return OPS[request.op].together is not None and request.protocol > 1


def answer_if_free(states: Sequence[ShardState], request: ShardRequest) -> list[Outcome] | None:
    """`answer_from_all` for a request that `is_one_pass`, or None if it would have to wait for a shard."""
    return _answer_locked(states, request, wait=False) or None


def _answer_locked(states: Sequence[ShardState], request: ShardRequest, wait: bool = True) -> list[Outcome]:
    try:
        with locked(states, wait) as free:
            return _answer_together(states, request) if free else []
    except MissingRunError as error:
        return [error] * len(states)


@contextmanager
def locked(states: Sequence[ShardState], wait: bool) -> Iterator[bool]:
    """Keep the shards from changing. Gives False instead if one is busy and it may not `wait`."""
    held = []
    try:
        for state in states:
            if not state.query_lock.acquire(wait):
                break
            held.append(state.query_lock)
        yield len(held) == len(states)
    finally:
        for lock in held:
            lock.release()


def _answer_together(states: Sequence[ShardState], request: ShardRequest) -> list[Outcome]:
    """The first shard that can answer carries the part of all. Those with its very settings need no further check."""
    op, outcomes, able = OPS[request.op], list[Outcome](), list[Shard]()
    carrier, settings, minds = 0, None, False
    for state in states:
        shard = state.shard
        if shard.stream is settings and state.is_flawless:
            outcomes.append(flawless_of(shard, minds))
            able.append(shard)
            continue
        outcomes.append(outcome := _cover(state, request))
        if isinstance(outcome, Answer):
            if not able:
                carrier, minds = len(outcomes) - 1, minds_new_partitions(shard, op.section)
                # The shards of a routed stream each have more to say.
                settings = None if shard.stream.routed else shard.stream
            able.append(shard)
    if isinstance(first := outcomes[carrier], Answer):
        partial = op.together(able, request) if op.together and len(able) > 1 else able[0].answer(request)
        outcomes[carrier] = Answer(partial, first.coverage)
    return outcomes


def _cover(state: ShardState, request: ShardRequest) -> Outcome:
    try:
        state.refuse_if_torn()
    except TornShard as error:
        return str(error)
    if not can_answer(state.shard, request):
        return f"{state.key}: {OTHER_SETTINGS}"
    coverage = coverage_of(state.shard, state.key, "live", request)
    if state.rebuilding:
        coverage["rebuilding"] = True
    return Answer(None, coverage)
