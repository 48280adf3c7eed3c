"""Cutting a failing run down to the few jobs and faults that it needs."""


def shrink(run, history, still_fails):
    """The smallest run that was found for which `still_fails(run)` holds."""
    steps = run.steps(history)
    size = max(len(steps) // 2, 1)
    while True:
        count, start = len(steps), len(steps)
        while start > 0:  # from the end, since what comes after the violation cannot matter
            start = max(start - size, 0)
            fewer = steps[:start] + steps[start + size :]
            if still_fails(run.with_only(fewer)):
                steps = fewer
        if size == 1 and len(steps) == count:
            return run.with_only(steps)
        size = max(size // 2, 1)
