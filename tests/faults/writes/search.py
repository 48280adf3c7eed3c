"""Whether one order of events explains all that happened to one key.

Each step may happen at any moment of its window. The search goes through time and keeps every
state that the key could be in. It knows nothing of S3: model.py says what the steps are.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(eq=False)
class Step:
    start: float
    end: float
    # From a state to each (next state, excuse or None). Nothing, if it cannot happen there.
    outcomes: Callable
    token: Hashable = None  # marked as done when the step happens
    once: bool = False  # the steps of this token happen at most once between them


class Deadline(NamedTuple):
    """A step with this token must have happened by then."""

    time: float
    token: Hashable
    blame: object


class _Path(NamedTuple):
    state: Hashable
    spent: frozenset  # tokens of the steps that cannot happen again
    done: frozenset
    excuses: frozenset


class _Paths:
    """A set of paths, without those that another one makes needless."""

    def __init__(self, paths=()):
        self._alike = {}
        for path in paths:
            self.add(path)

    def __iter__(self):
        return (path for alike in self._alike.values() for path in alike)

    def add(self, path):
        alike = self._alike.setdefault((path.state, path.spent), [])
        if any(_is_as_good(other, path) for other in alike):
            return False
        alike[:] = [other for other in alike if not _is_as_good(path, other)] + [path]
        return True

    def extend_by(self, steps):
        waiting = list(self)
        while waiting:
            path = waiting.pop()
            waiting += [new for step in steps for new in _after(path, step) if self.add(new)]


def _is_as_good(path, other):
    return path.done >= other.done and len(path.excuses) <= len(other.excuses)


def _after(path, step):
    if step.token in path.spent:
        return
    for state, excuse in step.outcomes(path.state):
        yield _Path(
            state,
            path.spent | {step.token} if step.once else path.spent,
            path.done if step.token is None else path.done | {step.token},
            path.excuses | {excuse} if excuse else path.excuses,
        )


def explain(initial, steps, deadlines):
    """(the first deadline that no order meets or None, the fewest excuses needed until then)."""
    opens, is_due, closes = range(3)
    events = [(step.start, opens, step) for step in steps]
    events += [(step.end, closes, step) for step in steps]
    events += [(deadline.time, is_due, deadline) for deadline in deadlines]
    events.sort(key=lambda event: event[:2])
    last_use = {subject.token: index for index, (_, _, subject) in enumerate(events)}

    paths = _Paths([_Path(initial, frozenset(), frozenset(), frozenset())])
    open_steps, is_extended, missed = [], True, None
    for index, (_, what, subject) in enumerate(events):
        if what == opens:
            open_steps.append(subject)
            is_extended = False
            continue
        if not is_extended:
            paths.extend_by(open_steps)
            is_extended = True
        if what == closes:
            open_steps.remove(subject)
        elif in_time := [path for path in paths if subject.token in path.done]:
            paths = _Paths(in_time)
        else:
            missed = subject
            break
        if last_use[subject.token] == index:
            past = {subject.token}
            paths = _Paths(p._replace(spent=p.spent - past, done=p.done - past) for p in paths)
    return missed, min((path.excuses for path in paths), key=len)
