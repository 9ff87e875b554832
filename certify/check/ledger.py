"""Keeps the decisions on a fixed list of claims. A claim that no rule decides is refused."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction

from certify.check.exact import Refused
from certify.check.outcome import Bound, Obligation, Quantity

NOTHING = Fraction(-1)  # The margin where no figure was computed.


class Ledger:
    def __init__(self, claims: Iterable[Obligation]) -> None:
        self._claims = {claim.id: claim for claim in claims}
        self._decided: dict[str, Obligation] = {}
        self.bounds: dict[str, Bound] = {}

    def holds(self, *ids: str) -> bool:
        return all(name in self._decided and self._decided[name].proved for name in ids)

    def decide(
        self,
        name: str,
        holds: bool,
        margin: Fraction,
        message: str,
        numbers: Mapping[str, Quantity] | None = None,
        *,
        premises: Sequence[str] = (),
        advice: str = "",
        sized: bool = False,
    ) -> None:
        """Record a decision. The claim is proved if it holds and its premises are proved."""
        missing = tuple(p for p in premises if not self.holds(p)) if holds else ()
        if missing:
            message += f", but it rests on {', '.join(missing)}"
        elif advice and not holds:
            message += f"; {advice}"
        claim = self._claims[name]
        self._decided[name] = replace(
            claim,
            proved=holds and not missing,
            margin=margin,
            message=message,
            numbers=numbers or {},
            sized=claim.sized or sized,
            rests_on=missing,
        )

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Turn a refusal within the block into the decision on this claim."""
        try:
            yield
        except Refused as refusal:
            self.decide(name, False, NOTHING, str(refusal))

    def obligations(self) -> list[Obligation]:
        decided = self._decided
        return [decided.get(n) or undecided(c, decided.values()) for n, c in self._claims.items()]


def undecided(claim: Obligation, decided: Iterable[Obligation]) -> Obligation:
    """A claim that no rule reached, refused for want of those that failed in their own right."""
    causes = tuple(o.id for o in decided if not o.proved and not o.rests_on)
    message = f"not decided, as it rests on {', '.join(causes) or 'what is not proved'}"
    return replace(claim, proved=False, margin=NOTHING, message=message, rests_on=causes)


def worst(cases: Sequence[Sequence[Obligation]]) -> list[Obligation]:
    """Each obligation in its worst case, so that it is proved only if it is in every case."""
    by_id: dict[str, list[Obligation]] = {}
    for case in cases:
        for obligation in case:
            by_id.setdefault(obligation.id, []).append(obligation)
    return [_worst(group) for group in by_id.values()]


def _worst(group: Sequence[Obligation]) -> Obligation:
    """The least proved, with each of its numbers at its least favourable over all the cases."""

    def looseness(number: Quantity) -> Fraction:
        return -number.value if number.round == "down" else number.value

    def rank(case: Obligation) -> tuple[bool, bool, Fraction, list[Fraction]]:
        margin = Fraction(0) if case.sized and case.proved else case.margin
        return (
            case.proved,
            bool(case.rests_on),
            margin,
            [-looseness(n) for n in case.numbers.values()],
        )

    chosen = min(group, key=rank)
    numbers = {
        label: max((case.numbers[label] for case in group if label in case.numbers), key=looseness)
        for label in chosen.numbers
    }
    note = "" if numbers == chosen.numbers else f" (in the tightest of {len(group)} cases)"
    margin = min(case.margin for case in group)
    return replace(chosen, numbers=numbers, margin=margin, message=chosen.message + note)


def widest(cases: Sequence[Mapping[str, Bound]]) -> dict[str, Bound]:
    """The bounds that every case has, each at its largest."""
    found = {}
    for name in cases[0]:
        if all(name in case for case in cases):
            bounds = [case[name] for case in cases]
            loose = [bound.lmi for bound in bounds if bound.lmi is not None]
            lmi = max(loose) if len(loose) == len(bounds) else None
            found[name] = replace(max(bounds, key=lambda bound: bound.value), lmi=lmi)
    return found
