"""`label=none`: a run that only pretrains."""

from doa_dl.errors import NoLabelError
from doa_dl.labels.base import Label, Tracks
from doa_dl.recordings.recording import Track
from doa_dl.settings.method import NO_LABEL


class NoLabel(Label):
    name = NO_LABEL
    title = "no label"

    def needs(self, heading: str) -> bool:
        return False

    def reference(self, tracks: Tracks) -> Track:
        raise NoLabelError("label=none gives no reference")
