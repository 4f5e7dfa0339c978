"""An estimator's call with feed-forward: each stratum is an ordinary data set of Pauli strings."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import scipy

from ..core.cache import Cache
from ..mitigation.feed_forward import masks
from ..mitigation.feed_forward.propagation import forms_of
from ..mitigation.methods.budget import LEAST_SHOTS
from ..mitigation.methods.interface import Estimation, Method
from ..mitigation.methods.symmetrized.errors import Independent, Source, SourcedEstimation
from ..mitigation.observables import Sums
from .calls.task import SHARED, Output, Round, Schedule
from .estimator_call import EstimatorCall
from .shot_planning import check_room
from .steered import Steered, stratum

# The references' share goes as the root of (1 - 1/overhead) v²/bases, where v is what a misreading
# changes. Terms with signs are mostly stabilizers, while rotations change theirs by less.
_WEIGHT_OF_SIGNS, _WEIGHT_OF_MASKS = 0.6, 0.2


class SteeredCall(EstimatorCall):
    """It plans as for static circuits, but without a pilot, and shares that among the strata."""

    def __init__(self, pubs: Any, planners: Any, options: Any, *rest: Any) -> None:
        super().__init__(pubs, planners, replace(options, pilot=False), *rest)
        self._final = cast(Any, self.planner.method("symmetrized"))
        if planners.method is None and not self.planner.methods[0].needs_references:
            self.planner = copy.copy(self.planner)
            self.planner.methods = [self._final, *self.planner.methods]
        self.steered = Steered(self, set().union(*self._letters), planners.device, rest[-1])
        self._kept, self._strata, self._forms = Cache[Any](4096), dict[int, masks.Strata](), {}
        self._noises, self._overheads = defaultdict[object, Any](Independent), dict[int, float]()
        for pub in self.steered.twirls:
            asked = {id(query.sums): query.sums for query in self.points if query.pub == pub}
            terms = {t: None for sums in asked.values() for t in self._final.strings_of(sums).terms}
            letters = map(self.planner.tiling.letters, terms)
            hard, signs = forms_of(self.steered.steerings[pub], letters)
            self._forms[pub] = hard, signs, dict(zip(terms, signs, strict=True))

    def outputs(self, rounds: Sequence[Round]) -> list[Output]:
        outputs = super().outputs(rounds)
        self.steered.warn(rounds, "Only a new run with enough shots, if symmetrized, undoes them.")
        for pub, overhead in self._overheads.items():
            outputs[pub][1]["feed_forward_overhead"] = overhead
        return outputs

    def estimation(self, rounds: Sequence[Round], point: int) -> Estimation:
        if (first := rounds[0].schedule).is_steered and not self._strata:
            self._strata = {pub: self.steered.strata(first, pub) for pub in self._forms}
        if self.points[point].pub in self._strata:
            return self._kept.get((point, len(rounds)), partial(self._weighted, rounds, point))
        return super().estimation(self._stratum(rounds, 0), point)

    def _stratum(self, rounds: Sequence[Round], number: int) -> list[Round]:
        return [self._kept.get((one, number), partial(stratum, one, number)) for one in rounds]

    def _scheduled(self, method: Method, designs: Any, index: int, pilots: Any = ()) -> Schedule:
        plain, steered = super()._scheduled(method, designs, index, pilots), self.steered
        if not (method.needs_references and (self._strata if index else self._forms)):
            return plain
        # One qubit has fewer frames than the steering needs.
        times, programs = max(masks.FRAMES // 4 ** len(self.qubits), 1), len(steered.programs)
        points, codes, each = (a.repeat(times, 0) for a in (plain.points, plain.codes, plain.shots))
        own = replace(plain, points=points, codes=codes, shots=each / times)
        rng = np.random.default_rng([*self._entropy, index, 1])
        asked, more = plain.extras["reference_shots"].astype(float), np.zeros(len(designs))
        for place, point in enumerate(sorted(designs)):
            if (pub := self.points[point].pub) not in self._forms:
                continue
            (hard, signs, _), shots = self._forms[pub], own.shots[own.rows_of[point]]
            steering, total = steered.steerings[pub], shots.sum() + asked[place]
            rates = steered.rates(steering.columns)
            part, whole = (masks.overhead_of(hard.any(axis=0) | s, rates) for s in (False, signs))
            if self.points[point].precision and not index:
                total = check_room(total * whole, self.options.max_shots)
            if pub not in self._strata:
                self._strata[pub] = masks.choose_strata(hard, steering.layers, rates, total, rng)
            need = _WEIGHT_OF_MASKS * (1 - 1 / part) + _WEIGHT_OF_SIGNS * (1 - part / whole)
            ratio = np.sqrt((asked[place] / shots.sum()) ** 2 + need / (programs * len(designs)))
            asked[place] = more[place] = total * ratio / (1 + programs * ratio)
            shots *= more[place] / ratio * self._strata[pub].shares[0] / shots.sum()
            self.overhead = max(self.overhead, whole)
        own.shots[own.rows_of[SHARED]] = asked.sum() / np.sum(own.points == SHARED)
        extras = {**plain.extras, "reference_shots": asked + (programs - 1) * more}
        found = steered.expanded(replace(own, extras=extras), self._strata, more.sum(), rng)
        spare = 1 - LEAST_SHOTS * len(found.shots) / found.shots.sum()
        if spare < 0 and not (index or all(query.precision for query in self.points)):
            self._strata, self.overhead = {}, 1.0
            return plain
        return replace(found, shots=LEAST_SHOTS + (found.shots * max(spare, 0)).astype(int))

    def _weighted(self, rounds: Sequence[Round], point: int) -> SourcedEstimation:
        pub, steered, first = self.points[point].pub, self.steered, rounds[0].schedule
        strings, forms = self._final.strings_of(self.points[point].sums), self._forms[pub]
        strata, count = self._strata[pub], len(strings.terms)
        each = Sums(tuple(strings.terms), tuple(((k, 1.0),) for k in range(count)), (0.0,) * count)
        held = [k for k, one in enumerate(rounds) if point in one.schedule.rows_of]
        views = (self._stratum(rounds, number) for number in range(len(strata.masks)))
        estimate = partial(self._final.estimate_rounds, few_frames=first.extras["few_frames"])
        parts = [estimate([self._data(view, k, point) for k in held], each) for view in views]
        joined, read = SourcedEstimation.joined(parts), partial(steered.misreads, rounds)
        known, signs = self._kept.get(len(rounds), read), [forms[2][term] for term in strings.terms]
        layers = [known[layer] for layer in steered.steerings[pub].layers]
        weights = masks.Weights(layers, forms[0], np.array(signs), strata)
        self._overheads[pub] = max(self._overheads.get(pub, 0.0), float(weights.norms.max() ** 2))
        noise = joined.variances() if strata.counts.any() else joined.values
        errors = weights.errors(*np.nan_to_num([joined.values, noise]).reshape(2, -1, count))
        blocks = [scipy.sparse.diags_array(row) for row in weights.values]
        terms = joined.combined(scipy.sparse.hstack(blocks))
        self._noises.setdefault(pub, Independent(fixed=True))
        more = [Source.of(self._noises[k or pub], range(s.shape[1]), s) for k, s in errors.items()]
        values, sources = np.where(weights.lost, np.nan, terms.values), terms.sources + more
        found = SourcedEstimation(values, sources, terms.diagnostics).combined(strings.coefficients)
        found.values += strings.constants
        found.unseen_term = "the steering bits" if weights.lost.any() else parts[0].unseen_term
        return found
