import icechunk
import zarr

# Chunks of this length are too large to be kept inside the manifest.
SHAPE, CHUNK = (4000,), (1000,)


def create(setup):
    session = icechunk.Repository.create(setup.storage).writable_session("main")
    array = zarr.create_array(session.store, shape=SHAPE, chunks=CHUNK, dtype="int32")
    array[:] = range(SHAPE[0])
    session.commit("create")


def add(setup, amount):
    """Whether the commit was accepted."""
    session = icechunk.Repository.open(setup.storage).writable_session("main")
    array = zarr.open_array(session.store)
    array[:] += amount
    try:
        session.commit(f"add {amount}")
    except icechunk.ConflictError:
        return False
    return True


def read(setup):
    repository = icechunk.Repository.open(setup.storage)
    array = zarr.open_array(repository.readonly_session("main").store, mode="r")
    history = [snapshot.message for snapshot in repository.ancestry(branch="main")]
    return {"history": history[:-1], "values": array[:].tolist()}
