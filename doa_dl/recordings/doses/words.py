"""What the cells of a dose table say of the drug, and of what was done."""

import re
from difflib import get_close_matches
from typing import Literal, NamedTuple

from doa_dl.errors import require
from doa_dl.recordings.tables.dose_names import drug_named, strength_in_code, strength_mg_per_ml
from doa_dl.recordings.tables.names import key_of

Action = Literal["given", "stopped", "resumed", "finished", "void"]

_PROPOFOL = re.compile(r"(?i)(?<![a-z])(propofol|diprivan|disoprivan|ppf\d*|prop)(?![a-z])")
# By the stems that generic names share, and then the few that have none.
_OTHER_DRUG = re.compile(
    r"(?i)\b[a-z]*(fentan[iy]l|caine?|curium|uronium|azolam|azepam|ketamine?|midine|nidine|phrine|drine|naline|morph[io]ne?"
    r"|tropine|stigmine|setron|methasone|cillin|mycin|olol|flurane|pental|midate|choline|methonium|madex|remi|sufenta"
    r"|saline|ringers?)\b|\bcef[a-z]+"
)
_ACTIONS: dict[Action, str] = {
    "void": r"not_(given|administered|done)|cancel+(ed)?|missed|refused|deleted|(in_|entered_in_)?error|rewritten"
    r"|void(ed)?|wasted?|omitted|skipped|due|ordered|planned|scheduled|pending",
    "resumed": r"restart(ed)?|resumed?|unheld|unpaused?",
    "stopped": r"stop(ped)?|off|end(ed)?|paused?|hold|held|suspend(ed)?|discontinued?|interrupted|halt(ed)?|ceased?",
    "finished": r"completed?|finish(ed)?(_?running)?|done",
    "given": r"new_(bag|syringe|bottle)|changed?|verif(y|ied)|start(ed)?|begin|began|given|bolus|infusion|infusing|rate"
    r"|administered|running|continued?|(in|de)creased?|adjust(ed)?|titrated?|push",
}
# These may stand in a column of actions, but do not make one.
_PHASES = r"induction|maintenance|loading|manual|tci|dose|pump|iv|on|active|continuous|intravenous|top_up|sedation"


class Drug(NamedTuple):
    name: str | None  # None for one that bears on no label
    text: str = ""

    def strength_mg_per_ml(self) -> float | None:
        """If the text states it."""
        if vial := re.search(r"(?i)(\d+)\s*mg\s*(?:/|in)\s*(\d+)\s*ml", self.text):
            return strength_mg_per_ml(f"{int(vial[1]) / max(1, int(vial[2]))} mg/mL", str(self.name))
        if stated := re.search(r"(?i)\d+(?:[.,]\d+)?\s*(%|(m|[uµμ]|mc)g\s*(/|per)\s*ml)", self.text):
            return strength_mg_per_ml(stated[0], str(self.name))
        return next(filter(None, map(strength_in_code, key_of(self.text).split("_"))), None)


def names_a_drug(text: str) -> bool:
    """Whether it starts with the name of one."""
    return bool(_PROPOFOL.match(text) or _OTHER_DRUG.match(text) or drug_named(key_of(text).partition("_")[0]))


def drug_of(text: str) -> Drug:
    """A near miss is refused, or its doses would be lost in silence. So is a mixture, whose dose could be either's."""
    if not _PROPOFOL.search(text):
        near = re.search(r"(?i)propo?f|ppf|diprivan", text) or get_close_matches(
            "propofol", text.casefold().split(), 1, 0.75
        )
        require(not near, f"write the drug {text[:40]!r} as propofol, or as propofol 1%")
        words = (part for word in key_of(text).split("_") for part in (word, word.rstrip("0123456789")))
        return Drug(next(filter(None, map(drug_named, words)), None), text)
    require(not _OTHER_DRUG.search(text), f"{text[:40]!r} names several drugs: give propofol a row of its own")
    return Drug("propofol", text)


def action_of(text: str) -> Action | None:
    """That of a few words such as `Rate Change` or `infusion paused`. None if they are unknown."""
    key = key_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    found = (action for action, words in _ACTIONS.items() if re.search(rf"(^|_)({words})($|_)", key))
    action = next(found, None) if key.count("_") < 4 else None
    is_denied = action != "void" and re.search(r"(^|_)(not?|never)($|_)", key)
    return None if is_denied else action


def is_phase(text: str) -> bool:
    return all(re.fullmatch(_PHASES, word) for word in key_of(text).replace("top_up", "dose").split("_"))
