"""What every process that doa_dl starts has in common."""

import ctypes
import gc
import multiprocessing
import os
import platform
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

LARGEST_POOL_ON_WINDOWS = 61  # processes; Python refuses more there


def free_cores() -> int:
    """Those that this process may run on: a cluster gives a task only some."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def die_with_parent() -> None:
    """An orphan would go on writing into a run that is being resumed."""

    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=watch, daemon=True).start()


def end_on_any_stop_signal() -> None:
    """Treat SIGTERM and Windows' Ctrl-Break as Ctrl-C. So too SIGINT, which a shell ignores in a background job."""
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name) and threading.current_thread() is threading.main_thread():
            signal.signal(getattr(signal, name), signal.default_int_handler)


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """For loading torch and Lightning, of which looking for cycles takes a fifth. Any longer, and it costs memory."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def keep_freed_memory() -> None:
    """Let glibc reuse the memory of freed tensors. Handing it back at every step costs a quarter of the time."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # the parameters of mallopt(3)
        ctypes.CDLL(None).mallopt(trim_threshold, 2**28)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def speed_up_steps() -> None:
    """For a process that is there to train, once Lightning is imported."""
    keep_freed_memory()
    # Lightning sets this so that a fork stays safe, and nothing here forks. With it, each step of an
    # optimiser on the CPU looks for NVIDIA's library again, which takes a tenth of a small model's time.
    os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)
