"""What is known about buckets. Clients choose the names, so there is room for only so many."""

from typing import TypeVar

T = TypeVar("T")

MOST = 1024


class BoundedDict(dict[str, T]):
    """When it is full, a new name takes the place of the oldest."""

    def __setitem__(self, name: str, value: T) -> None:
        if len(self) >= MOST and name not in self:
            del self[next(iter(self))]
        super().__setitem__(name, value)


class BoundedSet(set[T]):
    """When it is full, a new member takes the place of any other."""

    def add(self, member: T) -> None:
        if len(self) >= MOST and member not in self:
            self.pop()
        super().add(member)
