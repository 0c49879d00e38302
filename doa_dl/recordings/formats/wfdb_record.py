"""PhysioNet's WFDB records, through the wfdb package. Each signal keeps its rate."""

from datetime import date, datetime
from functools import partial
from pathlib import Path

import numpy as np

from doa_dl.errors import UserError, import_extra
from doa_dl.recordings import limits
from doa_dl.recordings.channels import Channel, Contents, slow_track
from doa_dl.recordings.options import ReadOptions
from doa_dl.recordings.tables import names

_FASTEST_TRACK_HZ = 20


def read(path: Path, options: ReadOptions) -> Contents:
    wfdb = import_extra("wfdb", "wfdb")
    name = str(path.resolve().with_suffix(""))  # absolute, since the package downloads what looks like an address
    try:
        header = wfdb.rdheader(name)
        limits.check_count((header.sig_len or 0) * sum(getattr(header, "samps_per_frame", None) or [header.n_sig]))
        record = wfdb.rdrecord(name, smooth_frames=False)
    except FileNotFoundError as error:
        raise UserError(f"its signal file {Path(error.filename).name} is missing") from error
    contents = Contents([])
    if record.base_time is not None:
        contents.start = datetime.combine(record.base_date or date(1970, 1, 1), record.base_time)
    labels = names.distinct_labels([label or f"signal{place + 1}" for place, label in enumerate(record.sig_name)])
    for label, unit, per_frame, samples in zip(
        labels, record.units, record.samps_per_frame, record.e_p_signal, strict=True
    ):
        sfreq = record.fs * per_frame
        if names.role_of(label) or sfreq <= _FASTEST_TRACK_HZ:
            known = names.known_unit(unit) or unit
            # mV is what a header means by no unit.
            contents.tracks[label] = slow_track(
                np.arange(len(samples)) / sfreq, samples, "" if known == "mV" else known
            )
        else:
            contents.channels.append(Channel(label, sfreq, unit, partial(np.asarray, samples)))
    return contents
