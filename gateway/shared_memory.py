"""Memory that a parent shares with the workers that it starts."""

import mmap
import os
import resource
import tempfile
import weakref
from multiprocessing.reduction import DupFd
from typing import Any, Self


class SharedMemory:
    """Zeros at first. A page costs nothing until it is touched.

    It lies in no folder, since touching a mapped file on a full disk kills the process.
    """

    def __init__(self, size: int, descriptor: int | None = None) -> None:
        self._descriptor = _new_file(size) if descriptor is None else descriptor
        weakref.finalize(self, os.close, self._descriptor)
        self.view = memoryview(mmap.mmap(self._descriptor, size))

    @classmethod
    def of_at_most(cls, size: int) -> Self:
        """It is a file to the kernel, so `ulimit -f` applies."""
        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        return cls(size if limit == resource.RLIM_INFINITY else min(size, limit))

    def __reduce__(self) -> tuple[object, ...]:
        return _inherit, (len(self.view), DupFd(self._descriptor))


def _inherit(size: int, descriptor: Any) -> SharedMemory:
    return SharedMemory(size, descriptor.detach())


def _new_file(size: int) -> int:
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("s3-gateway")
    else:  # not Linux
        descriptor, path = tempfile.mkstemp()
        os.unlink(path)
    os.ftruncate(descriptor, size)
    return descriptor
