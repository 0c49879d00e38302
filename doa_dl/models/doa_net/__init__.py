"""doa_net, and the parts that only it uses.

- The EEG is cut off steeply at 43 Hz. Each second, the last 2 s give band powers, entropies, and coarse spectra that
  spikes and tones leave alone.
- A clean reader learns from clean EEG alone, which keeps it accurate there. It reads averages of each second's code at
  eight lags within 110 s.
- A fault reader compares each 5 s with the last 40, restores their features, and reads those. It also gives the
  quantiles, the suppression, the chance of no EEG, and the chance of a clean signal, by which the two are blended.
  Missing waking costs it extra.
- Suppression is learnt from planted episodes, whose label blends into 50 − ratio / 2 between ratios of 10 and 50%.
- Three such members are averaged. Their disagreement widens the interval, as does a converted amplifier.
- It is `unfamiliar` if the chance of no EEG is over 0.3. It is `uncertain` if the interval is 5 times as wide as on
  clean EEG; or twice as wide, and reaching above 80 while both indices read 60 or under.
"""

from doa_dl.models.doa_net.model import DoaNet

__all__ = ["DoaNet"]
