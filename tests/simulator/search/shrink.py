"""Cutting a failing run down to the few jobs and faults that it needs."""


def shrink(run, still_fails, without=()):
    """The smallest run that was found for whose history `still_fails` holds."""
    steps = run.steps(run.play(without))
    size = len(steps)
    while True:
        count, size = len(steps), max(min(size, len(steps)) // 2, 1)
        end = count
        while end > 0:  # from the end, since what comes after the violation cannot matter
            start = max(end - size, 0)
            smaller = run.with_only(steps[:start] + steps[end:])
            if still_fails(history := smaller.play(without)):
                steps = smaller.steps(history)  # without the faults whose calls are gone
            end = min(start, len(steps))
        if size == 1 and len(steps) == count:
            return run.with_only(steps)
