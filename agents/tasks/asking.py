"""Asking many of this worker's tasks at once."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...serde.queries import Partition
from ..context.concurrency import Executor
from ..features import OPS, ShardRequest
from ..state.coverage import Answer, Flawless
from ..state.shard_pass import Outcome, answer_from_all, answer_if_free, is_one_pass
from ..state.shard_state import ShardState
from .partition_task import PartitionTask, Phase

# Shards that are about to reach a query's offsets get this long to share one pass with the others.
_TOGETHER_S = 0.05


class Parts(NamedTuple):
    """What some partitions said in one pass: each an answer or why there is none."""

    outcomes: list[tuple[Partition, Answer | Flawless | str]]
    #: The processor time of the pass.
    seconds: float = 0.0


def ask_at_once(needs: Mapping[PartitionTask, int], request: ShardRequest) -> Parts | None:
    """The tasks' parts, if they can be had without any wait and with little work. Otherwise use `ask_tasks`."""
    if request.after or not is_one_pass(request):
        return None
    started, states, applied = time.thread_time(), [], 0
    for task, offset in needs.items():
        if (state := task.settled(offset)) is None:
            return None
        states.append(state)
        applied += state.shard.progress.applied
    if not OPS[request.op].is_light(request, applied) or (outcomes := answer_if_free(states, request)) is None:
        return None
    # The shards of a stream share the fetcher that this is meant for.
    task.expect_query()
    return _judged(needs, outcomes, request, time.thread_time() - started)


async def ask_tasks(
    executor: Executor, needs: Mapping[PartitionTask, int], request: ShardRequest, take: Callable[[Parts], object]
) -> None:
    """Have each task answer once it has reached the offset that it `needs`. A task that has left says nothing."""

    async def ask_late(task: PartitionTask) -> None:
        if await task.wait_until_ready(request, needs[task]):
            take(await _pass(executor, [task], request))
        elif task.phase is not Phase.RELEASED and task.problem:
            take(Parts([(task.partition, task.problem)]))

    for task in needs:
        task.expect_query()
    if late := [task for task, offset in needs.items() if not task.is_ready(request, offset)]:
        with suppress(TimeoutError):
            async with asyncio.timeout(_TOGETHER_S):
                for task in late:
                    await task.wait_until_ready(request, needs[task])
        late = [task for task, offset in needs.items() if not task.is_ready(request, offset)]
    if ready := sorted(needs.keys() - late, key=lambda task: task.key):
        take(await _pass(executor, ready, request))
    if late:
        await asyncio.gather(*map(ask_late, late))


async def _pass(executor: Executor, tasks: Sequence[PartitionTask], request: ShardRequest) -> Parts:
    states = []
    for task in tasks:
        assert task.state is not None
        task.note_partitions(task.state)
        states.append(task.state)
    outcomes, seconds = await executor.run(_timed, states, request)
    return _judged(tasks, outcomes, request, seconds)


def _judged(tasks: Iterable[PartitionTask], outcomes: list[Outcome], request: ShardRequest, seconds: float) -> Parts:
    pairs = zip(tasks, outcomes, strict=True)
    return Parts([(task.partition, task.judge(outcome, request.at)) for task, outcome in pairs], seconds)


def _timed(states: Sequence[ShardState], request: ShardRequest) -> tuple[list[Outcome], float]:
    started = time.thread_time()
    return answer_from_all(states, request), time.thread_time() - started
