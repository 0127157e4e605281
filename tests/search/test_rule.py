"""The rule that chooses among the candidates, on made-up ones whose errors and faults are set by hand."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from problems import with_random_map

from lpvc.estimation._spec import Spec
from lpvc.model._state_space import System
from lpvc.scheduling._polynomials import PolynomialScheduling
from lpvc.search._candidate import Candidate
from lpvc.search._learning import MapSearch
from lpvc.search._rule import VETOES, Ranking, Rule
from lpvc.search._tuning import TUNING

POOR_RUN, LESS_STABLE, SPARE_STATES = VETOES
N = 10_000


@dataclass(frozen=True, eq=False)
class Fit:
    """With one output, and three parameters for each state."""

    error: float
    order: int = 2
    predict: bool = False
    free_run: float | None = None
    passes_tests: bool = False
    independent_samples: float = N
    dispersion: float = 1.0
    delays: tuple = ()
    signals: int = 0
    rate: float | None = None
    diverges: bool = False
    standard_error: float = 0.0
    is_unstable: bool = False
    misses_inputs: bool = False
    forgets_slowly: bool = False
    terms: tuple | None = None

    source, covariance_work = SimpleNamespace(samples=N), 0
    start = property(lambda self: SimpleNamespace(integrates=False, repairs=0))
    scheduling, parts = property(lambda self: self.system.scheduling), property(Candidate.parts.func)
    point = property(lambda self: SimpleNamespace(x0=np.zeros((1, self.order))))
    misfit = property(lambda self: math.log(self.error))
    free_run_misfit = property(lambda self: math.log(self.free_run or self.error))
    free_run_errors = property(lambda self: np.exp([2 * self.free_run_misfit]))
    parameters = fitted_parameters = determined = property(lambda self: 3 * self.order)
    is_nearly_white = property(lambda self: self.passes_tests)
    has_slow_errors = property(lambda self: self.independent_samples < N / 2)

    @property
    def system(self):
        n = self.order
        linear = System.of(np.zeros((1, n, n)), np.zeros((1, n, 1)), np.zeros((1, n)), np.zeros((1, 1)))
        if not self.signals:
            return linear
        return with_random_map(linear, np.arange(n + 1) == n, 2, self.signals, np.random.default_rng(0))

    @property
    def spec(self):
        spec = Spec.of(self.system, self.predict, delays=self.delays, rate=self.rate)
        return spec._replace(scheduling=PolynomialScheduling(self.terms, 1)) if self.terms else spec


def ranking(*fits):
    return Ranking(fits, Rule())


def winner(*fits, **rule):
    return Ranking(fits, Rule(**rule)).select()


def leader(*fits):
    return ranking(*fits).leader


def gaining(fit, likelihood, **changes):
    return replace(fit, error=fit.error * math.exp(-likelihood / fit.independent_samples), **changes)


def test_the_search_has_at_most_three_vetoes_and_ninety_tuning_values():
    assert len(VETOES) <= 3 and len(vars(TUNING)) <= 90


@pytest.mark.parametrize("samples", [N, 200])
def test_with_white_residuals_a_state_must_gain_its_parameters_and_a_share_of_log_n(samples):
    small, penalty = Fit(0.1, passes_tests=True, independent_samples=samples), 3 + 0.6 * math.log(samples) + 0.75
    assert winner(small, gaining(small, 0.98 * penalty, order=3)) is small
    assert winner(small, gaining(small, 1.02 * penalty, order=3)) is not small


@pytest.mark.parametrize(("order", "factor"), [(400, 1.384), (800, 2.041), (2000, 2)])
def test_parameters_count_for_more_where_they_leave_few_samples_over(order, factor):
    """The slope of k / (1 - k / N) is 1 / (1 - k / N)², with 3.75 for each state. From k = N / 2 on it stays at 2."""
    large = Fit(0.1, order, passes_tests=True)
    fits = [large, replace(large, order=order + 1)]
    first, second = map(ranking(*fits).score, fits)
    assert N * (second - first) == pytest.approx(3.75 * factor + 0.6 * math.log(N), rel=1e-3)


def test_errors_that_lie_in_few_stretches_count_as_fewer():
    small = Fit(0.1, passes_tests=True, dispersion=4)
    assert winner(small, gaining(small, 30, order=3)) is small
    assert winner(small, gaining(small, 36, order=3)) is not small


def test_otherwise_a_state_must_gain_one_per_cent_too():
    small = Fit(0.1)
    assert winner(small, Fit(0.0991, 3)) is small
    assert winner(small, Fit(0.0988, 3)) is not small


def test_against_a_curved_model_each_state_must_gain_one_and_a_half_per_cent_more():
    affine = Fit(0.1, passes_tests=True, terms=((1,),))
    curved, close, far = (
        replace(affine, terms=((1,), (2,))),
        *(replace(affine, error=e, order=4) for e in (0.0971, 0.097)),
    )
    assert winner(curved, close) is curved and ranking(curved, close).veto(close) == SPARE_STATES
    assert winner(curved, far) is far
    assert winner(replace(affine, error=0.0999), curved, close) is close


def test_one_overfitted_model_does_not_set_the_number_of_samples():
    fits = [Fit(0.1, 2, independent_samples=50), Fit(0.095, 3, independent_samples=60), Fit(0.09, 4)]
    assert leader(*fits) is fits[0]


def test_a_dead_time_counts_as_two_states():
    late = Fit(0.1, 1, delays=(30,))
    assert winner(late, Fit(0.1, 2)) is not late
    assert winner(late, Fit(0.1, 4)) is late


def test_no_state_is_spent_on_a_sensors_rounding_unless_next_to_none_is_left():
    rounded = Fit(0.11)
    assert winner(rounded, Fit(0.05, 3), rounding=math.log(0.12)) is rounded
    assert winner(rounded, Fit(0.01, 3), rounding=math.log(0.12)) is not rounded


@pytest.mark.parametrize(("passes_tests", "allowed"), [(False, math.exp(6 / 200)), (True, 1.5 * math.exp(6 / 200))])
def test_a_predictor_must_simulate_about_as_well_as_a_fit_to_the_free_run(passes_tests, allowed):
    plant = Fit(0.3, independent_samples=100)
    good, poor = (Fit(0.01, 2, True, share * allowed * 0.3, passes_tests) for share in (0.99, 1.01))
    assert leader(plant, good) is good and leader(plant, poor) is plant
    assert ranking(plant, poor).veto(poor) == POOR_RUN


def test_one_that_passes_the_tests_need_not_under_feedback_or_if_the_other_has_followed_the_noise():
    predictor = Fit(0.01, 2, True, 0.3, True)
    assert winner(Fit(0.1, independent_samples=100), predictor, feedback=True) is predictor
    assert winner(Fit(0.1, standard_error=0.2), predictor) is predictor
    assert winner(Fit(0.1), predictor) is not predictor


@pytest.mark.parametrize(
    ("fault", "safe", "factor", "likelihood"),
    [
        ({"diverges": True}, {}, 2, 10),
        ({"is_unstable": True}, {}, 2, 2),
        ({"signals": 1}, {"signals": 1, "rate": 0.9}, 1.15, 10),
    ],
)
def test_a_doubtful_model_loses_to_a_safe_one_of_about_equal_fit(fault, safe, factor, likelihood):
    doubtful = Fit(0.1, **fault)
    close, far = (Fit(0.1 * share * factor, **safe) for share in (0.99, 1.01))
    assert leader(doubtful) is leader(doubtful, far) is doubtful
    assert leader(doubtful, close) is close and ranking(doubtful, close).veto(doubtful) == LESS_STABLE

    right, rival = replace(doubtful, passes_tests=True), Fit(0.1, passes_tests=True, **safe)
    assert leader(right, gaining(rival, -1.1 * likelihood)) is right
    assert leader(right, gaining(rival, -0.9 * likelihood)) is not right


def test_where_p_dwells_in_open_loop_an_unstable_frozen_pole_must_gain_one_per_cent():
    unstable, close, far = Fit(0.1, passes_tests=True, is_unstable=True), Fit(0.101), Fit(0.1012)
    assert winner(unstable, close, p_dwells=True) is close
    assert winner(unstable, far, p_dwells=True) is winner(unstable, close, p_dwells=True, feedback=True) is unstable


def test_a_model_that_is_uncertain_on_new_signals_loses_to_a_surer_one():
    sure = Fit(0.12, standard_error=0.04)
    limit = math.sqrt((1.06**2 * (0.12**2 + 2 * 0.04**2) - 0.1**2) / 2)
    below, above = (Fit(0.1, 3, standard_error=share * limit) for share in (0.99, 1.01))
    assert winner(sure, below) is below
    assert winner(sure, above) is winner(sure, above, Fit(0.11, standard_error=0.08)) is sure
    assert winner(sure, above, is_for_prediction=True) is leader(sure, above) is above


def test_a_model_that_leaves_only_noise_gives_way_only_to_one_that_the_data_do_not_reject():
    right = Fit(0.05, 3, True, 0.1, True, standard_error=0.2)
    assert winner(right, Fit(0.11, independent_samples=100)) is winner(right, Fit(0.11, passes_tests=True)) is right
    assert winner(right, gaining(right, -9, standard_error=0)) is not right
    assert winner(right, gaining(right, -11, standard_error=0)) is right


def test_it_does_give_way_if_another_simulates_better_by_more_than_chance():
    predictor = Fit(0.05, 3, True, 0.1, True, standard_error=0.2)
    assert winner(predictor, Fit(0.09, independent_samples=1000)) is not predictor
    assert winner(predictor, Fit(0.09, independent_samples=50)) is predictor


def test_a_small_standard_error_is_no_reason_to_give_up_a_closer_fit():
    close = Fit(0.01, 3, standard_error=0.03)
    assert winner(close, Fit(0.011)) is close


def test_among_expected_errors_that_are_alike_the_score_decides():
    doubtful, large, small = Fit(0.05, standard_error=1), Fit(0.1, 9), Fit(0.104)
    assert winner(doubtful, large, small) is small
    assert winner(doubtful, large, replace(small, error=0.108)) is large


def test_a_map_must_beat_the_plain_winner_on_the_record():
    plain, sure_map = Fit(0.1, 9, standard_error=0.5), Fit(0.15, signals=1, rate=0.9)
    pool = SimpleNamespace(ranking=lambda: ranking(plain, sure_map))
    assert winner(plain, sure_map) is sure_map
    assert MapSearch._winner(SimpleNamespace(pool=pool)) is plain


def test_a_part_of_a_map_must_gain_one_per_cent_for_each_scheduling_function():
    # With its signal and its argument, the map has four parts and two functions. The linear model has two parts.
    linear = Fit(0.1)
    assert leader(linear, Fit(0.1 * math.exp(-0.055), signals=1, rate=0.9)) is linear
    assert leader(linear, Fit(0.1 * math.exp(-0.065), signals=1, rate=0.9)) is not linear
    assert leader(linear, Fit(0.1 * math.exp(-0.1), signals=1, rate=0.9, forgets_slowly=True)) is linear
    assert leader(linear, Fit(0.1 * math.exp(-0.11), signals=1, rate=0.9, forgets_slowly=True)) is not linear
