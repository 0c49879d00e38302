"""doa_net, and the parts that only it uses.

- The EEG is cut off steeply at 43 Hz. Each second, the last 2 s give band powers, entropies, and coarse spectra that
  spikes and tones leave alone.
- A clean reader learns from clean EEG alone, which keeps it accurate there. It reads averages of each second's code at
  eight lags within 110 s.
- A fault reader compares each 5 s with the last 40, and with the baseline of the last half hour. It restores their
  features, and reads those. It also gives the quantiles, the chance of waking, the chance of no EEG, and the chance of
  a clean signal, by which the two readers are blended. Missing waking or suppression costs extra.
- Muscle is learnt from planted arousals, whose label rises with it. It is told from noise by having arrived: noise is
  in the baseline too. Where there is no baseline yet, the interval opens upwards.
- Suppression is learnt from planted episodes, whose label blends into 50 − ratio / 2 between ratios of 10 and 50%. Each
  second gets a mark, and the ratio is the mean of the last 63.
- Three such members are averaged. Their disagreement widens the interval, as does a converted amplifier.
- It is `unfamiliar` if the chance of no EEG is over 0.3. It is `uncertain` if its interval is twice as wide as on clean
  EEG, and either spans over 80 points, or the index is 60 or under while waking is likelier than `model.waking_chance`.
"""

from doa_dl.models.doa_net.model import DoaNet

__all__ = ["DoaNet"]
