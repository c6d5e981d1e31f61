"""Use equalities such as w^2 = w, x^2 = 1 and w z = 0 to shrink the monomial basis."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dpgauss_jax.relaxations.moments.polynomial import Monomial, Polynomial, Term


class _Rule(NamedTuple):
    """Replace `lead` by `factor * tail`. The tail is lower in the graded order, so this ends."""

    lead: Monomial
    factor: float
    tail: Monomial

    def apply(self, monomial: Monomial) -> Monomial | None:
        rest = list(monomial)
        for name in self.lead:
            if name not in rest:
                return None
            rest.remove(name)
        return tuple(sorted((*rest, *self.tail)))


class Reduction:
    """Rewriting rules, taken from the equalities that have one or two terms and no parameters.

    An equality becomes a rule only if the result of rewriting stays independent of the order of
    the rules (Buchberger's criterion). Otherwise consequences of the equalities would be lost.
    The other equalities are left in `remaining`, to be imposed as linear constraints.
    """

    def __init__(self, equalities: Sequence[Polynomial]) -> None:
        self._rules: dict[str, list[_Rule]] = defaultdict(list)
        unused = [p for p in equalities if not self._adopt(self.reduce(p))]
        self.remaining = [p for p in map(self.reduce, unused) if p.terms]

    def _adopt(self, equality: Polynomial) -> bool:
        if not 1 <= len(equality.terms) <= 2 or any(entries for _, entries in equality.terms):
            return False
        *lower, lead = sorted((m for m, _ in equality.terms), key=lambda m: (len(m), m))
        if not lead:
            return False
        rule = _Rule(lead, 0.0, ())
        if lower:
            rule = _Rule(lead, -equality.terms[lower[0], ()] / equality.terms[lead, ()], lower[0])
        overlapping = {other for name in lead for other in self._rules[name]}
        for name in set(lead):
            self._rules[name].append(rule)
        if all(self._agree(rule, other) for other in overlapping):
            return True
        for name in set(lead):
            self._rules[name].pop()
        return False

    def _agree(self, first: _Rule, second: _Rule) -> bool:
        common = tuple(sorted((Counter(first.lead) | Counter(second.lead)).elements()))
        (a, left), (b, right) = (
            self.reduce_monomial(rule.apply(common) or (), rule.factor) for rule in (first, second)
        )
        return left == right and math.isclose(a, b, rel_tol=1e-12)

    def reduce_monomial(self, monomial: Monomial, factor: float = 1.0) -> tuple[float, Monomial]:
        """The normal form of `factor * monomial`; zero is `(0.0, ())`."""
        while factor:
            for rule in (rule for name in monomial for rule in self._rules.get(name, ())):
                if (rewritten := rule.apply(monomial)) is not None:
                    factor, monomial = factor * rule.factor, rewritten
                    break
            else:
                return factor, monomial
        return 0.0, ()

    def reduce(self, polynomial: Polynomial) -> Polynomial:
        reduced: dict[Term, float] = defaultdict(float)
        for (monomial, entries), value in polynomial.terms.items():
            factor, normal = self.reduce_monomial(monomial, value)
            reduced[normal, entries] += factor
        return Polynomial(reduced)

    def monomials(self, names: Sequence[str], degree: int) -> Iterator[Monomial]:
        """Every monomial in the sorted `names` that no rule rewrites, by rising degree."""
        position = {name: i for i, name in enumerate(names)}
        level: list[Monomial] = [()]
        yield ()
        for _ in range(degree):
            lower, level = level, []
            for monomial in lower:
                for name in names[position[monomial[-1]] if monomial else 0 :]:
                    product = (*monomial, name)
                    if all(rule.apply(product) is None for rule in self._rules.get(name, ())):
                        level.append(product)
                        yield product

    def independent_groups(self, names: Sequence[str]) -> Iterator[list[str]]:
        """Split the variables so that each rule's leading monomial lies within one group."""
        unseen = set(names)
        while unseen:
            group = [unseen.pop()]
            for name in group:
                linked = {other for rule in self._rules.get(name, ()) for other in rule.lead}
                group.extend(linked & unseen)
                unseen -= linked
            yield sorted(group)
