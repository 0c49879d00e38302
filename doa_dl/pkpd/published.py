"""Published responses of BIS, to set beside those that are fitted."""

from typing import NamedTuple

from doa_dl.pkpd.volatiles import KE0_PER_MIN

# The surface of Bouillon et al. 2004 (Anesthesiology 100:1353), on which the two drugs add up: µg/mL and ng/mL.
PROPOFOL_C50, REMIFENTANIL_C50 = 4.47, 19.3


class Published(NamedTuple):
    source: str
    ke0_per_min: float | None = None
    ec50: float | None = None
    gamma: float | None = None


PUBLISHED = {
    "sevoflurane": Published("Olofsen and Dahan 1999", KE0_PER_MIN["sevoflurane"], 1.14),
    "isoflurane": Published("Olofsen and Dahan 1999", KE0_PER_MIN["isoflurane"], 0.60),
    "desflurane": Published("Anesthesiology 91:397, by spectral edge", KE0_PER_MIN["desflurane"]),
    "propofol": Published("Schnider 1999 (ke0); Bouillon 2004", 0.456, PROPOFOL_C50, 1.43),
}
