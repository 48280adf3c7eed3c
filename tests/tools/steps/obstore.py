from obstore.exceptions import AlreadyExistsError, PreconditionError


def put(setup, key, text, mode):
    try:
        return {"e_tag": setup.store.put(key, text.encode(), mode=mode)["e_tag"]}
    except (AlreadyExistsError, PreconditionError) as error:
        return type(error).__name__


def count(setup, key, times):
    """Adds one to a stored number, `times` times, reading again whenever another got in first."""
    while times:
        current = setup.store.get(key)
        version = {"e_tag": current.meta["e_tag"]}
        number = int(bytes(current.bytes()))
        if put(setup, key, str(number + 1), version) != "PreconditionError":
            times -= 1
