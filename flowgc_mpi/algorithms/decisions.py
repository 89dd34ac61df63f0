"""The Metropolis tests of a sweep, in plain numbers.

A domain's boundary is frozen, so all its proposals are drawn at the start. Its *candidates* are its present links
(number 0) and those proposals. It has n2 *turns*, each of n1 gauge tests and one determinant test.
"""

from __future__ import annotations

from flowgc_mpi.theory import Theory

Test = tuple[float, bool]  # ΔF and the decision


class Decisions:
    """The decisions of one replica. Its lists are indexed [domain][candidate] or [domain][test]."""

    def __init__(
        self, theory: Theory, n1: int, c11: float, g: list, weights: list, gauge_thresholds: list, thresholds: list
    ) -> None:
        """`weights` is c11·g − ln q, which level 1 tests."""
        self._theory, self._n1, self._c11, self._g, self._weights = theory, n1, c11, g, weights
        self._gauge_thresholds, self._thresholds = gauge_thresholds, thresholds
        self.forget()

    def forget(self) -> None:
        """Go back to before the first test."""
        self.chosen = [0] * len(self._g)
        self.level1: list[Test] = []
        self.level3: list[Test] = []
        self.samples: list[tuple[float, float]] = []  # Δg and Δ ln det D of a flavour

    def _gauge_tests(self, domain: int, turn: int, at: int, record: list[Test]) -> int:
        """The candidate to which the n1 gauge tests of a turn lead from the candidate `at`."""
        weights, thresholds = self._weights[domain], self._gauge_thresholds[domain]
        for test in range(turn * self._n1, (turn + 1) * self._n1):
            change = weights[test + 1] - weights[at]
            record.append((change, change >= thresholds[test]))
            if record[-1][1]:
                at = test + 1
        return at

    def propose(self, domain: int, turn: int) -> int:
        """Make the level-1 tests of a turn, and return the candidate that they propose to level 3."""
        return self._gauge_tests(domain, turn, self.chosen[domain], self.level1)

    def likely(self, domain: int) -> list[int]:
        """The candidate of each turn that level 3 will probably be asked about. With n1 = 1 that is certain."""
        at, candidates = 0, []
        for turn in range(len(self._thresholds[domain])):
            before, at = at, self._gauge_tests(domain, turn, at, [])
            candidates.append((turn + 1) * self._n1 if at == before else at)
        return candidates

    def determinant_test(self, domain: int, turn: int, to: int, d: float) -> bool:
        """Level 3 for the candidate `to`, which changes a flavour's ln det D by d. Returns whether it was taken."""
        at = self.chosen[domain]
        if to == at:
            self.level3.append((0.0, True))
            return False
        g = self._g[domain][to] - self._g[domain][at]
        change = self._theory.log_weight_of_flavour(g, d) - self._c11 * g
        accept = change >= self._thresholds[domain][turn]
        self.samples.append((g, d))
        self.level3.append((change, accept))
        if accept:
            self.chosen[domain] = to
        return accept
