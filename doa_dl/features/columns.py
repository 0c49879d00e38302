"""The names of a model's inputs, and how they are laid out."""

from collections.abc import Sequence

AMPLIFIER_DOUBT = "amplifier_doubt"  # as `preprocess.conversion.Conversion` gives it


class Columns(list[str]):
    """The covariates, then the features of each channel in turn, and last any `AMPLIFIER_DOUBT`.

    With several channels, a feature is named as `sample_entropy@Fp1`.
    """

    def __init__(
        self, features: Sequence[str], channels: Sequence[str] = (), covariates: Sequence[str] = (), doubt: bool = False
    ) -> None:
        self.features, self.covariates, self.channel_count = list(features), list(covariates), max(1, len(channels))
        named = [f"{name}@{channel}" for channel in channels for name in features] if len(channels) > 1 else features
        super().__init__([*covariates, *named, *[AMPLIFIER_DOUBT] * doubt])

    @classmethod
    def of(cls, names: Sequence[str]) -> "Columns":
        """A plain list is the features of one channel."""
        return names if isinstance(names, Columns) else cls(names)

    def places(self, name: str) -> list[int]:
        """Of the column of this name, or of this feature in every channel. Empty if there is neither."""
        if name not in self.features:
            return [self.index(name)] if name in self else []
        first = len(self.covariates) + self.features.index(name)
        return [first + channel * len(self.features) for channel in range(self.channel_count)]
