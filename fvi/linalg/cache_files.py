"""Files of compiled code, which other jobs may read or write at the same moment."""

import contextlib
import os
from pathlib import Path

from fvi.log import logger


def publish(path: Path, content: bytes) -> bool:
    """Make the file appear whole or not at all, and say which. A full disk is no error.

    Nothing is flushed to the disk, so readers must check a digest of the content.
    """
    partial = path.with_name(f"{os.urandom(8).hex()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError as error:
        logger.info("compiled code cannot be kept in %s: %s", path.parent, error.strerror)
        return False
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return True
