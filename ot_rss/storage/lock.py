"""One writer at a time for a study file."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

# Seconds: long enough for the tell() of other jobs to take their turns.
_PATIENCE = 5.0
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def writer_lock(study_path: Path) -> Iterator[None]:
    """Lock an empty file beside the study, which leaves the study itself open to readers.

    filelock drops the lock in a forked child, so it ends with this process. The file stays: on NFS, a writer
    that waited could lock one that was removed, while another locks a new one.
    """
    path = study_path.with_name(study_path.name + ".lock")
    try:
        held = filelock.FileLock(path).acquire(timeout=_PATIENCE)
    except filelock.Timeout:
        raise RuntimeError(
            f"the study file {study_path} is locked: another writer is using it. Wait for its run() to end, "
            "or read it meanwhile with getResult() or loadResult()."
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        raise OSError(
            f"the study file {study_path} is on a file system without locks, where two writers could damage it. Put it "
            "on a local disk, or have that file system mounted with locks. The run folders can stay where they are."
        ) from None
    with held:
        yield
