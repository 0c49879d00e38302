"""The constants of the volatile agents."""

# By BIS, from Olofsen and Dahan 1999 (Anesthesiology 90:1345). Desflurane: by spectral edge, Anesthesiology 91:397.
KE0_PER_MIN = {"sevoflurane": 0.20, "isoflurane": 0.22, "desflurane": 0.61}
# Mapleson 1996, Br J Anaesth 76:179, for ages over one year.
MAC_AT_40_PERCENT = {"sevoflurane": 1.80, "isoflurane": 1.17, "desflurane": 6.6}
LOG_MAC_PER_YEAR = -0.00269


def mac_percent(agent: str, age: float) -> float:
    """The minimum alveolar concentration at this age, in vol%."""
    return MAC_AT_40_PERCENT[agent] * 10 ** (LOG_MAC_PER_YEAR * (age - 40))
