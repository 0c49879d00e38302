"""One fit over several devices, under Lightning's DDP.

The ranks are started here. Lightning would start each by running the command line again, and with it the
whole loop over folds and any Hydra sweep.
"""

import os
import signal
import socket
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

from doa_dl.errors import UserError, quiet_libraries
from doa_dl.training.processes import die_with_parent


def run_on_ranks(function: Callable[[], None], ranks: int, backend: str) -> None:
    """Call `function` in `ranks` processes that form one process group. A `UserError` in any is raised here."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        try:
            torch.multiprocessing.start_processes(
                _rank, (function, ranks, backend, Path(scratch)), ranks, start_method="spawn"
            )
        except torch.multiprocessing.ProcessExitedException:
            for note in Path(scratch).glob("*.error"):
                kinds = {kind.__name__: kind for kind in UserError.__subclasses__()}
                raise kinds.get(note.stem, UserError)(note.read_text(encoding="utf-8")) from None
            raise


def _rank(rank: int, function: Callable[[], None], ranks: int, backend: str, scratch: Path) -> None:
    die_with_parent()
    quiet_libraries()
    if "SUBMITIT_EXECUTOR" in os.environ:  # Slurm sends this to every process, some time before it requeues the task
        signal.signal(signal.SIGTERM, lambda *_: None)
    os.environ |= {"LOCAL_RANK": str(rank), "NODE_RANK": "0", "WORLD_SIZE": str(ranks)}
    # They meet through a file and talk over loopback, so nothing listens on the network.
    for _, interface in socket.if_nameindex():
        if interface in ("lo", "lo0"):
            os.environ |= {"GLOO_SOCKET_IFNAME": interface, "NCCL_SOCKET_IFNAME": interface}
    store = torch.distributed.FileStore(str(scratch / "group"), ranks)  # not by a URL, which torch does not unquote
    torch.distributed.init_process_group(backend, store=store, world_size=ranks, rank=rank)
    try:
        function()
    except UserError as error:
        (note := scratch / str(rank)).write_text(str(error), encoding="utf-8")
        note.replace(scratch / f"{type(error).__name__}.error")
        sys.exit(1)
    torch.distributed.destroy_process_group()
