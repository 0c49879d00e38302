"""Which scores an index gets. That depends on its reference, and on whether the two are one quantity."""

from dataclasses import dataclass

SIGNS = {"same": 1, "opposite": -1}


@dataclass(frozen=True)
class Rules:
    """`direction` is None for an index in its reference's own unit.

    For any other, it is stated beforehand as `same` or `opposite`, and the index gets rank scores alone.
    """

    has_states: bool = False
    transition_min: float | None = None
    is_binary: bool = False
    direction: str | None = None
    rises_with_depth: bool | None = None  # of the reference; one that has states falls

    @property
    def gives_values(self) -> bool:
        """Whether the index's distance from its reference is scored."""
        return self.direction is None and not self.is_binary

    @property
    def gives_probability(self) -> bool:
        return self.direction is None and self.is_binary


def direction_between(first_rises: bool | None, second_rises: bool | None) -> str | None:
    """From whether each of two quantities rises with depth. None if that is unknown of either."""
    return None if None in (first_rises, second_rises) else "same" if first_rises == second_rises else "opposite"
