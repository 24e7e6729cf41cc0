"""Spreads a study's runs over cores or a Dask cluster. Each run has its own seed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import call
from typing import Any, TypeVar

from wattherd.domain.errors import InputError, SetupError

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_S = 10


@dataclass(frozen=True)
class Workers:
    count: int | None = 1
    """None for one on each core."""
    scheduler: str | None = None
    """A Dask scheduler's address, in place of local processes."""
    show: Callable[[float], None] = lambda fraction: None

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        results = []
        self.show(0.0)
        for result in (self._on_cluster if self.scheduler else self._on_cores)(work, tasks):
            results.append(result)
            self.show(len(results) / len(tasks))
        return results

    def _on_cores(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        from joblib import Parallel, cpu_count, delayed

        jobs = max(min(self.count or cpu_count(), len(tasks)), 1)
        yield from Parallel(jobs, return_as="generator")(delayed(work)(task) for task in tasks)

    def _on_cluster(
        self, work: Callable[[Task], Result], tasks: Sequence[Task]
    ) -> Iterator[Result]:
        with self._client() as client:
            try:
                client.wait_for_workers(1, timeout=6 * _CONNECT_S)
            except TimeoutError:
                raise SetupError(f"the Dask scheduler at {self.scheduler} has no workers") from None
            # The work holds the user's data, so it is sent once and not with each task.
            sent = client.scatter([work], hash=False)[0]
            for future in [client.submit(call, sent, task, pure=False) for task in tasks]:
                yield future.result()

    def _client(self) -> Any:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'wattherd[dask]'") from None
        try:
            return Client(self.scheduler, timeout=_CONNECT_S, set_as_default=False)
        except ValueError:
            raise InputError("write --scheduler as tcp://HOST:PORT") from None
        except OSError:
            raise SetupError(f"no Dask scheduler answers at {self.scheduler}") from None
