"""Small tools for running blocking work and background tasks beside the event loop."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_T = TypeVar("_T")
log = logging.getLogger(__name__)


class Executor:
    """Threads for one kind of blocking work, so that a backlog of one kind never delays another."""

    def __init__(self, name: str, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, f"vecsketch-{name}")

    async def run(self, work: Callable[..., _T], *arguments: Any) -> _T:
        """Call `work(*arguments)` on one of the threads, and return its result."""
        return await asyncio.get_running_loop().run_in_executor(self._pool, work, *arguments)

    def close(self) -> None:
        """Drop the work that has not started, without waiting for the rest."""
        self._pool.shutdown(wait=False, cancel_futures=True)


def _log_failure(error: BaseException) -> None:
    log.error("a background task failed", exc_info=error)


class BackgroundTasks:
    """Background tasks that end together, and whose errors are never dropped."""

    def __init__(self, on_error: Callable[[BaseException], object] | None = None) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()
        self._on_error = on_error or _log_failure

    def __len__(self) -> int:
        return len(self._tasks)

    def spawn(self, work: Coroutine[Any, Any, _T]) -> asyncio.Task[_T]:
        """Start a task. If it fails, its error goes to `on_error`."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._on_error(error)

    async def wait(self, timeout: float, *, for_all: bool = True) -> None:
        """Wait up to `timeout` seconds for all the tasks to end, or for any one of them."""
        if self._tasks:
            until = asyncio.ALL_COMPLETED if for_all else asyncio.FIRST_COMPLETED
            await asyncio.wait(self._tasks, timeout=timeout, return_when=until)

    def cancel(self) -> None:
        """Cancel every task that is still running."""
        for task in self._tasks:
            task.cancel()

    def close(self) -> None:
        """Cancel for good. Letting go of `on_error` frees an owner that it refers to, without a garbage collection."""
        self.cancel()
        self._on_error = _log_failure


def _wake(waiter: "asyncio.Future[bool]", in_time: bool) -> None:
    if not waiter.done():
        waiter.set_result(in_time)


class Signal:
    """Wakes whoever waits for a condition to change."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[bool], None] = {}

    def fire(self) -> None:
        """Make every waiter test its condition again."""
        for waiter in self._waiters:
            _wake(waiter, True)

    async def until(self, condition: Callable[[], object], timeout: float | None) -> bool:
        """Wait until `condition()` is true. Returns False if `timeout` seconds pass first."""
        if condition():
            return True
        loop = asyncio.get_running_loop()
        deadline = None if timeout is None else loop.time() + timeout
        while True:
            self._waiters[waiter := loop.create_future()] = None
            timer = None if deadline is None else loop.call_at(deadline, _wake, waiter, False)
            try:
                if not await waiter:
                    return False
            finally:
                del self._waiters[waiter]
                if timer:
                    timer.cancel()
            if condition():
                return True
            if deadline is not None and loop.time() >= deadline:
                return False
