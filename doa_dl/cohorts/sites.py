"""Where a cohort's recordings come from."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from doa_dl.cohorts.member import Member


def members_by_site(members: Sequence[Member]) -> dict[str, list[Member]]:
    """Group by site. A cohort that names no site is grouped by amplifier, if it has several.

    A recording with no site is in no group.
    """
    named = any(member.site for member in members)
    if not named and len({member.amplifier for member in members} - {None}) < 2:
        return {}
    spellings: dict[str, str] = {}
    groups = defaultdict(list)
    for member in members:
        if site := (member.site if named else member.amplifier):
            groups[spellings.setdefault(however_typed(str(site)), str(site))].append(member)
    return dict(sorted(groups.items()))


def however_typed(name: str) -> str:
    """The same for names that differ only in case, width, spacing or a full stop."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def patients_by_site(members: Sequence[Member]) -> dict[str, list[str]]:
    """The patients of each group of `members_by_site`."""
    return {site: sorted({member.patient for member in at_site}) for site, at_site in members_by_site(members).items()}
