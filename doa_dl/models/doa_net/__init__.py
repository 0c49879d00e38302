"""doa_net, and the parts that only it uses."""

from doa_dl.models.doa_net.model import DoaNet

__all__ = ["DoaNet"]
