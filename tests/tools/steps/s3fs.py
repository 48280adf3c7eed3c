import shutil


def create(setup, local_path, remote_path):
    try:
        with open(local_path, "rb") as local, setup.s3.open(remote_path, "xb") as remote:
            shutil.copyfileobj(local, remote)
    except FileExistsError:
        return "FileExistsError"
    return "created"
