"""The ranks that work on one space: messages between them, and failing together."""

import pickle
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from lod_hpc.errors import LodError, SolverError
from lod_hpc.support.arrays import offsets_of

Message = TypeVar("Message")
_WORD = 8  # bytes
_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, ranks: ranks.free())


class Ranks:
    """A private copy of the user's communicator, which counts the bytes that this rank sends."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.public, self.comm = comm, pkl5.Intracomm(comm.Dup())
        self.rank, self.size = comm.rank, comm.size
        self.machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.bytes_sent = 0
        self.work_seconds = 0.0  # CPU time in `together` blocks, so without waiting

    def free(self) -> None:
        """Release the communicators, when the user's is released."""
        self.comm.Free()
        self.machine.Free()

    def sum(self, values: Any) -> Any:
        """The sum over the ranks of a number or an array of floats."""
        total = np.array(values, np.float64, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total[()]

    def max(self, values: Any) -> Any:
        """The largest over the ranks of a number or an array of floats."""
        largest = np.array(values, np.float64, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest[()]

    def concatenate(self, values: np.ndarray) -> np.ndarray:
        """The arrays of all ranks end to end, on every rank."""
        return np.concatenate(self.allgather(values))

    def allgather(self, message: Message) -> list[Message]:
        """The message of each rank, on every rank."""
        if self.size == 1:
            return [message]
        # `comm.allgather` would send from every rank to every rank, where MPI takes log P steps.
        packed = pickle.dumps(message, protocol=5)
        packed += bytes(-len(packed) % _WORD)
        counts = np.empty(self.size, np.int64)
        self.comm.Allgather(np.array([len(packed) // _WORD], np.int64), counts)
        self.bytes_sent += len(packed)
        starts = offsets_of(counts)
        if starts[-1] >= 2**31:  # beyond MPI's counts
            return self.comm.allgather(message)
        words = np.empty(starts[-1], np.int64)
        self.comm.Allgatherv(np.frombuffer(packed, np.int64), [words, counts])
        return [pickle.loads(part.data) for part in np.split(words, starts[1:-1])]

    def exchange(self, outgoing: Mapping[int, Message]) -> dict[int, Message]:
        """Send each message to its rank. Returns those sent here, in the order of their ranks."""
        others = [rank for rank in outgoing if rank != self.rank]
        wanted, expected = np.zeros(self.size, np.int8), np.zeros(self.size, np.int8)
        wanted[list(outgoing)] = 1
        self.comm.Alltoall(wanted, expected)
        self.bytes_sent += sum(_size_of(outgoing[rank]) for rank in others)
        requests = [self.comm.isend(outgoing[rank], rank) for rank in others]
        incoming = {
            rank: outgoing[rank] if rank == self.rank else self.comm.recv(source=rank)
            for rank in np.flatnonzero(expected).tolist()
        }
        pkl5.Request.waitall(requests)
        return incoming

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on any rank, it fails on all. The block must not communicate."""
        failure: Exception | None = None
        start = time.process_time()
        try:
            yield
        except np.linalg.LinAlgError as error:
            failure = SolverError(
                f"a local problem cannot be solved in double precision ({error}). Lower the "
                "coefficient's contrast with a floor, or use --method fine."
            )
        except Exception as error:
            failure = error
        self.work_seconds += time.process_time() - start
        first = self.size - int(self.max(self.size - self.rank if failure else 0))
        if first == self.size:
            return
        shared = self.comm.bcast(self._portable(failure) if failure else None, first)
        raise failure if failure and first == self.rank else shared

    def _portable(self, error: Exception) -> Exception:
        if isinstance(error, LodError | MemoryError):
            return type(error)(str(error)) if isinstance(error, LodError) else MemoryError()
        return RuntimeError(f"rank {self.rank} failed with {type(error).__name__}: {error}")


def ranks_of(comm: MPI.Intracomm | None = None) -> Ranks:
    """The one `Ranks` of `comm`, by default of all ranks. Communicators are scarce."""
    comm = MPI.COMM_WORLD if comm is None else comm
    ranks: Any = comm.Get_attr(_KEY)
    if ranks is None:
        comm.Set_attr(_KEY, ranks := Ranks(comm))
    return ranks


def _size_of(message: object) -> int:
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    return len(head) + sum(buffer.raw().nbytes for buffer in buffers)
