"""The errors that users see."""

import errno
import os


class FastcdcError(Exception):
    """A job failed. The message names the cause and the remedy. Raised on every rank of the job."""

    exit_status = 1


class UsageError(FastcdcError, ValueError):
    """The arguments make no sense, whatever the data."""

    exit_status = 2


class PipeClosed(FastcdcError):
    """Whoever reads standard output has had enough, as `head` soon has. A command then ends quietly."""


_REMEDIES = {
    errno.ENOSPC: "free some space or choose another directory",
    errno.EDQUOT: "free some space or choose another directory",
    errno.EFBIG: "raise the file size limit (ulimit -f) or choose another file system",
    errno.EACCES: "check its permissions",
    errno.EROFS: "choose another directory",
    errno.ENOTDIR: "check the path",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
}


def explain(error: BaseException) -> FastcdcError:
    """Turn any exception into a one-line error that can travel between ranks."""
    if isinstance(error, FastcdcError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return FastcdcError(f"interrupted by {str(error) or 'Ctrl-C'}")
    if isinstance(error, MemoryError):
        cause = str(error) or "an allocation failed"
        return FastcdcError(f"out of memory ({cause}); use more hosts or, for a sort, a lower --memory")
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        remedy = _REMEDIES.get(error.errno or 0)
        return FastcdcError(f"{cause}; {remedy}" if remedy else cause)
    if isinstance(error, ModuleNotFoundError) and (error.name or "").startswith("fastcdc.kernels."):
        return FastcdcError(
            f"the fastcdc in {os.path.dirname(__file__)} isn't compiled; run 'make build' in its checkout, "
            "or work in another directory to use the installed one"
        )
    return FastcdcError(f"{type(error).__name__}: {error}")
