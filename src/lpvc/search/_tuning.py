"""Every tuning value of the search, with its reason. Errors are in units of the output's standard deviation."""

from __future__ import annotations

from dataclasses import dataclass

from lpvc.estimation._solve import Stall


@dataclass
class Tuning:
    # Sizes of errors
    negligible: float = 1e-4  # none, for any practical purpose. Two runs to one minimum also differ by this share
    close: float = 3e-3  # what negligible errors may add up to in a free run
    small: float = 0.02  # a start, or a drift, that is within this needs nothing more
    least_doubt: float = 0.03  # a smaller standard error is no reason to give up a closer fit
    undecided: float = 0.15  # runs that differ by this much have not been pinned down by the record
    poor: float = 0.2  # a free run that leaves this may be at a wrong minimum altogether
    lost: float = 10.0  # a run that misses by this has lost the output

    # Ratios of two errors
    surer: float = 1.06  # expected errors depend on the draw of the new signals by about as much
    clear_gain: float = 1.1  # chance gives no such factor, however few the independent samples seem
    proof: float = 1.15  # what a certificate may cost. A map that seems stable without one mostly is
    alike: float = 1.5  # within this, two fits explain a record alike
    clearly_better: float = 2.0  # beyond this, no assumption outweighs the record
    much_better: float = 4.0  # noise never makes predictions so much closer than a free run, or a record than the next
    far_better: float = 10.0  # no linearisation foretells such a gain, and no spare state gets it from a rounding

    # Log likelihoods
    chance: float = 2.0  # to hold a parameter at its true value costs more in 1 case of 20
    tie: float = 4.0  # and more than this in 1 case of 200
    evidence: float = 10.0  # the data clearly object to what costs more
    # A spare mode goes to whichever of N frequencies the noise favours, and so gains about log N. Each of its states
    # pays a little over half of that, on top of Akaike's 1 for each parameter.
    part_penalty: float = 0.6
    initial_state_penalty: float = 0.75  # each value gains 1/2 by chance, and is no part of the model that generalises

    # The score
    least_gain: float = 0.01  # where no model passes the tests every part gains something, but less is of no use
    state_gain: float = 0.015  # a state that stands in for polynomials fits up to 1% better than the plant's order
    heavy_parts: int = 2  # a dead time counts as so many, or it would replace a fast lag, and so does a slow map
    rounding: float = 1.2  # its errors are this much larger or smaller than uniform ones if y dwells at few levels
    shrinkage: float = 0.01  # a change of 100% in a gain has to take 1.4% off an error as large as the output
    more_shrinkage: float = 0.1  # for a model that is still in doubt

    # The residual tests
    residual_lags: int = 12  # further ones are tested in blocks
    # After a gap the best gain is another, so even the true plant's errors are related: by up to this share of their
    # variance, times the share of samples that are missing.
    gap_share: float = 0.05
    little_share: float = 0.02  # of the errors' variance. Less would not pay for a part, or end a dead time
    most_idle_effect: float = 0.05  # few independent samples can leave more to chance, but it is not called none

    # Steps of the optimiser
    first_steps: int = 3  # from a start that has the right response already
    few_steps: int = 6  # enough to show whether a start is close
    near_steps: int = 15  # from the minimum of a problem next door
    far_steps: int = 50  # from a fit to another error
    rounds: tuple[int, ...] = (2, 5, 10, 20, 40)  # of successive halving. A good start converges after some fifteen
    map_rounds: tuple[int, ...] = (10, 20, 40, 80)  # and a map after sixty
    large_rounds: tuple[int, ...] = (0, 0, 3, 6, 15)  # where steps are dear, starts are first halved as they are
    large_map_rounds: tuple[int, ...] = (8, 30)  # random maps cannot be told apart as they are
    large_parameters: int = 500  # with more, a step takes a good part of a second
    large_work: float = 2e9  # and so it does with more multiply-adds
    map_stall: Stall = Stall(0.003, 10)  # a map's weights never quite stop moving
    stall: Stall = Stall(0.001, 2)  # a tenth of what a part must gain: for a hasty trial, or one in modal form
    last_stall: float = 0.1  # in log likelihood. Along what the data leave open, the priors could pull for ever

    # Samples
    sample: int = 8192  # enough for a statistic, or a start. Twice as many are taken where the signals are not white
    order_sample: int = 65_536  # a weak state shows only in so many
    samples_per_parameter: int = 50  # in a part of the records that is searched
    time_scales: int = 256  # in such a part, which is some 50 periods of a slow plant
    least_saving: int = 3  # a part may have other minima than the whole, so it must be this many times shorter
    kept_records: int = 4  # a dead time's neighbours come and go, and each has a copy of the inputs

    # Orders and starts
    usual_orders: int = 8  # beyond this a plant is taken for a structure with many modes
    highest_order: int = 40  # more states are seldom determined, and take minutes
    stride: float = 0.25  # of a large model's order: its step, and the most that its other modes can make up for
    start_gain: float = 0.15  # among unrefined starts, less for a state is no sign of a better order
    new_poles: tuple[float, float] = (0.2, 0.9)  # of a new state: over at once, or outlasting the others
    slow_regressors: int = 120  # in a subspace start under a slow p, whose products at most lags are alike
    slow: int = 16  # from this time scale on, a subspace model does not look back over the slowest period
    least_blocks: int = 48  # fewer do not carry a subspace model, and a record needs a third of them in a row

    # Polynomials
    highest_degree: int = 12  # it follows 1/p over a range of ten to one within a thousandth
    least_new_terms: int = 6  # that are tested at a time. With more than the old ones, the cost would be their square
    least_term_share: float = 0.05  # a term that the others leave less of could take any value between the levels of p
    constant: float = 0.02  # of its range: a p that deviates less in a record is one level, with noise
    follows: float = 0.25  # sorted by y, a function of y varies by less than this share of what it does in time

    # Dead time
    delay_blocks: tuple[int, ...] = (16, 4, 1)  # with the lags, these reach 512 samples and overlap well
    delay_lags: tuple[int, int] = (4, 32)  # the fewest and the most blocks that a regression spans
    false_alarms: float = 1e-4  # of one lag's F test. An input with no effect takes some hundred of them
    under_way: float = 0.3  # of a response's peak. States that stand in for a dead time leave ripples below this

    # Learned maps
    first_maps: int = 15  # about one random map in three finds a good minimum
    redrawn_maps: int = 8  # the leader's structure gets so many more
    map_work: tuple[float, float] = (4e8, 2e9)  # between these multiply-adds a step, the starts fall to a fifth
    most_work: float = 1e12  # no move begins after so many, which take minutes. Unlike a time, any machine agrees
    hidden_units: tuple[int, int] = (3, 2)  # a map has the first, and the second for each signal
    usual_signals: int = 3  # each doubles the corners that a certificate has to cover
    sharpness: tuple[float, ...] = (1, 1, 2, 4)  # of a drawn map: a smooth one suits a spring, a sharp one friction
    pole_spread: float = 4.0  # a random pole is up to this many times as fast as the output changes, or as slow
    fast_contraction: tuple[int, int] = (50, 8)  # time constants in a record, though none needs to be under 8 samples
    samples_per_state: int = 16  # in a segment, or its initial state would explain it
    segment_growth: float = 2e-3  # an integrator shows less by chance. At this rate it doubles in 350 samples
    above_noise: float = 30.0  # over a segment a linear model must miss by this, or a map has little to learn there
    members: tuple[int, int] = (3, 9)  # fewer fits have no useful median, and more hardly move it
    finalists: int = 6  # each structure that is tried on an integrator's whole record adds a twentieth to the time

    # Drift and the verdict
    drift_time_constants: int = 20  # a record must hold so many for a mode to count as noise that comes and goes
    drift_draws: int = 24  # they give a standard error to 15%
    drift_chance: float = 4.0  # a response within so many standard errors is chance
    drift_needed: float = 3.0  # an input that follows a random walk by chance does not cut the error by this factor
    nearly_all: float = 0.95  # of the variance. A free run that leaves more has failed in any case
    least_gap: float = 0.25  # of the range of p. A smaller gap between its recorded values is not worth naming

    # Repairs
    most_fits: int = 4  # the first model shows the larger spikes, and later ones those that these hid
    most_repairs: int = 6  # each costs a search, and no usable log has more faults
    # Shares of the errors' variance that a repair leaves. Any freedom takes a little off the misfit to a real plant,
    # but only the true fault halves the errors.
    decisive: float = 0.25
    promising: float = 0.55  # one that gets halfway is worth a search
    a_part: float = 0.8  # each of several faults must do this much

    @property
    def fine_stall(self) -> Stall:
        """For a last fit that starts at a minimum, or is in modal form."""
        return self.stall._replace(gain=self.negligible)


TUNING = Tuning()
