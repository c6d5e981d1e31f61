"""Every number that tunes the default estimator. They affect accuracy only, never privacy.

A share is a part of the whole budget. "Deviations" are those of the noise in a release. The values
were set on public tables of 200 to 75,000 rows, and on Gaussian rows with and without outliers.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LocateTuning:
    """For finding each column's centre and scale."""

    # A count within this many deviations of what was expected is taken to be that.
    evidence: float = 3.0
    # Under this many deviations of a histogram at the whole budget, no column can be located.
    least_rows: float = 6.0

    # A look needs the first number of rows to a deviation, since the fullest bin of most columns
    # holds a third of them. It aims for the second, to see rare values, if that costs no more than
    # the middle share. The outer shares are the least and the most that it spends.
    first_look_rows: tuple[float, float] = (21.0, 400.0)
    first_look_shares: tuple[float, float, float] = (0.004, 0.04, 0.3)
    zoom_rows: tuple[float, float] = (20.0, 60.0)
    zoom_shares: tuple[float, float, float] = (0.0003, 0.003, 0.12)
    # Rows spread evenly over k steps show at this many deviations. Most rows are spread far less
    # evenly, so a window gets k to this power.
    zoom_evidence: float = 4.5
    zoom_power: float = 1.4
    # Ten looks pin a constant to its last bit. The rest of the budget is kept for the moments.
    most_looks: int = 16
    most_locating: float = 0.55
    # A column is looked at closer if its variance could be this many times less than it seems.
    zoom_ratio: float = 8.0
    # It is looked at again while less than the first part of its rows has been found, or less than
    # the second if only its zeros are certain.
    least_found: float = 0.4
    enough_found: float = 0.8

    # With less than this part found in the end, the rest could be anywhere.
    located: float = 0.33
    # The squared error of a mean that was read from a histogram, as a part of the variance.
    offset: float = 1.0

    # The prior on a first histogram. Sizes of numbers in tables centre on 2^3, with a heavy tail.
    usual_octave: float = 3.0
    octave_spread: float = 6.0
    usual_bin_chance: float = 0.08
    # Negative numbers, and a column of exact powers of two, are rarer by these factors.
    negative_odds: float = 0.1
    round_odds: float = 0.05
    # The chances of holding exactly 0 or a bound, and exactly 1 or 2: indicators, counts and codes.
    zero_chance: float = 0.35
    small_code_chances: tuple[float, float] = (0.3, 0.1)
    # Bounds are often near the largest cell, so each octave below them is this much less likely.
    bound_decay: float = 0.55
    # The chance for a bin that nothing speaks for, and for one beside an occupied bin.
    stray_chance: float = 1e-4
    neighbour_chance: float = 0.4
    # An occupied bin holds from this part of the rows up, on a logarithmic scale.
    least_bin_part: float = 0.004
    bin_part_levels: int = 12
    # A bin counts towards the scale from the first chance on. A wrong scale is soon mended, but
    # where to zoom and what to pad are not, so those need the second.
    belief: float = 0.5
    certainty: float = 0.9995
    # Rows that no believed bin explains are placed only beyond this many deviations, and within
    # this many spans of those bins.
    leftover_evidence: float = 1.5
    leftover_reach: float = 2.0
    # A Gaussian's farthest visible bin is within 2 log(n / count) plus this, in squared deviations.
    gaussian_reach: float = 5.0
    # Octaves overrate a deviation by up to this factor. Of a Gaussian with zero t deviations away,
    # the fullest bin beyond zero holds about the second figure times exp(-t^2 / 2).
    overrated: float = 1.4
    first_bin_beyond: float = 0.06


@dataclass(frozen=True)
class Tuning:
    """For the rounds and the answer."""

    # A round aims for noise of this spectral norm. Many cheap rounds beat a few precise ones,
    # since progress grows only with the logarithm of the precision.
    round_noise: float = 0.2
    round_shares: tuple[float, float] = (0.008, 0.04)
    # With scarce rows a round spends up to this share, to get its noise under this figure.
    dear_round_share: float = 0.15
    useful_round_noise: float = 0.5
    # Under pure DP a share costs twice as much of the last release's precision. So the shares that
    # are spent only because they are cheap are cut by this factor.
    pure_thrift: float = 0.4
    # Rounds stop when this much is left; with rows that are not Gaussian, at the second figure.
    reserve: float = 0.4
    heavy_reserve: float = 0.8
    # The budget ends the rounds before this; it only makes their end plain to see.
    most_rounds: int = 64
    # A round is worth its share s if a variance may be off by a factor of 1 + this times sqrt(s).
    steady: float = 1.8
    # While such rounds follow one another, each spends this many times more.
    escalation: float = 2.0
    # Histograms overrate a Gaussian's variance by up to this factor, which one round mends.
    overrated: float = 2.0

    # The standard error of a standardised entry before any round: histograms say little of it.
    prior_noise: float = 1.5
    # The centre from the histograms is off by about this much, squared and summed over columns.
    prior_offset: float = 0.3
    # Rare values are kept within this part of the squared norm that 99% of Gaussian rows have.
    floor_room: float = 0.5
    # A direction is resolved when its variance is this many times the noise's spectral norm, or
    # when a round finds it to be at least this part of what was expected.
    resolved: float = 1.5
    expected_variance: float = 0.5
    # Under a known covariance, rounds go on until the centre adds under this part to the norms.
    centred: float = 0.05
    # No direction is stretched as if its variance were under this many deviations.
    least_variance: float = 1.5
    # The bandwidth for denoising eigenvalues, in deviations, times sqrt(d): a few of their gaps.
    bandwidth: float = 6.0
    # A float64 covariance cannot hold a variance under about 2^-50 of its columns'. Stretching
    # stops at the first figure, and a direction that shows nothing under the second is flat.
    thinnest: float = 2.0**-44
    flat: float = 2.0**-40
    # A reading this many deviations from the belief overrules it.
    contradiction: float = 3.5
    # A reading's variances may be off, in proportion, by these multiples of its even loss, of its
    # heavy loss, and, unless the rows may be Gaussian, of its noise, which hides a tail.
    distortions: tuple[float, float, float] = (1.0, 2.0, 2.0)
    # Whitening only partly leaves a thin direction at most this many times more noise.
    most_relaxing: float = 16.0
    # Norms this many times too large, in a frame stretched as much, mean that it went too far.
    overshoot: float = 16.0

    # The last histogram of norms aims for noise of this part of the rows that could be clipped
    # unnoticed, within these parts of the share. An earlier one asks for this many times as much,
    # up to this part.
    norms_precision: float = 0.5
    last_norms_parts: tuple[float, float] = (0.004, 0.08)
    early_norms: float = 4.0
    round_norms_part: float = 0.25
    # Its knots start this many spreads of the squared norm apart, on a logarithmic scale. Each gap
    # grows by this part, up to a most: a radius is never off by more than a gap. In ten dimensions
    # they run from a hundredth of the expected squared norm to 10^18 times it.
    knot_gap: float = 0.7
    knot_growth: float = 0.25
    widest_gap: float = 1.8
    knot_range: tuple[int, int] = (-8, 30)
    # Laws for the norms. The bulk is a chi-square with these multiples of d degrees, and a mean
    # this many spreads from the expected one; these parts of the rows fall off as these powers.
    bulk_degrees: tuple[float, ...] = (0.5, 1.0, 2.5, 6.0)
    bulk_shifts: tuple[float, ...] = tuple(step / 2 for step in range(-8, 5))
    tail_parts: tuple[float, ...] = (1e-6, 1e-4, 1e-3, 0.005, 0.02, 0.06, 0.2, 0.6)
    tail_powers: tuple[float, ...] = (1.2, 2.0, 4.0)
    # The prior is the tail's part to this power, times a normal law of the shift.
    tail_prior: float = -0.15
    shift_prior: tuple[float, float] = (-0.5, 1.5)
    # Laws are fitted from this part of the usual norm up, to counts capped at this many deviations.
    # A count may miss its law by this part, as Student's t with this odd number of degrees does.
    upper_from: float = 0.4
    visible: float = 10.0
    misfit: float = 0.25
    misfit_degrees: int = 5
    # A count that noise would give less often than this is believed, whatever the laws say.
    spike_chance: float = 1e-5
    # A tail is continued to this many times the farthest squared norm that shows.
    corrected_reach: float = 5.0
    # Nothing says which columns the heavy loss came from, so this part of it, up to one column's
    # variance, is given back to all of them.
    restored: float = 0.5
    # The error left after restoring, as parts of the even loss over sqrt(d), for rows that may be
    # Gaussian and for others, and of the heavy loss.
    even_residues: tuple[float, float] = (0.55, 1.2)
    heavy_residue: float = 0.6
    # No radius clips more than this part of the rows, or little would be left to scale back up.
    most_clipped: float = 0.7
    # The last radius never makes an entry's noise more than this part of a variance.
    most_noise: float = 0.5
    # On Gaussian rows, error under this part of the sampling error is not felt. The widest radius
    # within the first factor of the least error is tried, and another pass must gain the second,
    # or before the last round the third.
    unfelt: float = 0.5
    widening: float = 1.005
    worth_a_pass: float = 1.02
    worth_an_early_pass: float = 1.5

    # Rounds run on a sample of at least this many rows, if that is at most a third.
    least_sample: int = 120_000
    least_stride: int = 3
    # A sample is large enough when a round reaches its aim on this share.
    sampled_round_share: float = 0.04

    # A column is constant if its variance is within this many deviations of 0, and if both it and
    # the noise are less than values that this part of the rows held would give.
    constant_evidence: float = 3.3
    rarest: float = 0.003
    # A direction that the noise hides is given about half this many deviations of variance, over
    # sqrt(d), and at least this part of what such directions have on average.
    hidden_variance: float = 3.5
    hidden_part: float = 0.8
    # Plain OK needs the least variance to be this many times the noise's spectral norm.
    clearance: float = 2.5
    # Clipping may have taken this part of a variance before the status says so: if the columns
    # look Gaussian, and if not. Noise alone suggests the second in one Gaussian fit of a hundred.
    rough: tuple[float, float] = (0.1, 0.05)
    # If it took this many times all the variance, the columns' scales were never found.
    lost: float = 20.0
    # A column that was not located nearly always is from this many times the rows.
    more_rows: float = 2.0
    # Standard errors allowed for clipping, set so that 95% bars hold on real tables. A variance
    # gets these multiples of its heavy loss, of its even loss, of what rows at the radius could add
    # unseen, and of the square of the part of its rows that no bin showed, up to a most.
    variance_allowances: tuple[float, ...] = (0.8, 1.8, 1.4, 8.0)
    most_unfound: float = 0.4
    # A mean gets these multiples of the same causes.
    mean_allowances: tuple[float, ...] = (1.5, 1.0, 2.0, 2.0)
    # A skewed column is likelier to have an unseen tail: that cause grows by this factor for each
    # unit of skewness within this range.
    skew_allowance: float = 3.2
    skews: tuple[float, float] = (0.8, 4.0)


@dataclass(frozen=True)
class WideTuning:
    """For many columns that share a scale. Set on images and on sentence embeddings."""

    # With fewer columns, a histogram of each is cheap and their units are often mixed.
    columns: int = 48
    # A histogram of all the columns aims for noise of this part of the rows. It, and each move of
    # the centre, spends between these shares.
    count_precision: float = 0.01
    shares: tuple[float, float] = (0.001, 0.08)
    # A bin counts if noise would fill it less often than this.
    stray_chance: float = 1e-4
    # Columns share a scale if all but this part of the cells at each end span so many octaves. A
    # Gaussian's span four. Nor may the rest raise the mean square by more than this factor.
    outer_cells: float = 0.1
    octaves: int = 6
    giants: float = 4.0
    # The centre moves to the mean of rows clipped at this many times their median squared norm. It
    # moves again if the move explained this part of that norm, up to this share in all.
    room: float = 1.3
    far: float = 0.8
    most_centring: float = 0.3
    # A move is taken to leave at least this part of its noise, and this part of its own square.
    least_gain: float = 0.3
    shortfall: float = 0.003
    # The standard error of an entry before any round, so large that no component is shrunk.
    prior_noise: float = 30.0
    # More laws for the norms: their degrees of freedom.
    degrees: tuple[float, ...] = (8.0, 32.0, 128.0)
    # The part of the rows that is clipped is this many times an entry's noise.
    clipped: float = 2.0
    # The last histogram of norms aims for noise of this part of the rows, up to this share.
    trace_precision: float = 0.003
    trace_share: float = 0.03
    # Scaling the result back up undoes all but this part of the distortion.
    distortion: float = 0.1
    # A round before the last is made if its noise is under this part of the total variance.
    useful_noise: float = 0.1
    # Large components are shrunk if that saves this part of the squared norm, and fully from twice
    # as much.
    saving: float = 0.16


@dataclass(frozen=True)
class FilterTuning:
    """For outlier removal."""

    # Outliers may make up the ends of a column's histogram: this many times the rate is set aside
    # at each, with a margin for noise, but never more than the second part.
    trimmed_rates: float = 1.1
    most_trimmed: float = 0.35
    # An error in the frame looks like outliers, so a round spends as much as this many steps.
    round_steps: float = 2.0
    # For the same reason a search waits, while this share is left, if the last round stretched
    # some direction, and so its noise, by more than this factor and to more than the third figure.
    patient_until: float = 0.85
    most_stretch: float = 4.0
    bearable_noise: float = 0.06
    # Fourth moments are noisier than second ones, so the sample is this many times larger.
    sample_factor: float = 8.0
    # Rounds drop the rows beyond a radius that this many times the rate lie outside. It is widened
    # to where only this part of a Gaussian lies beyond, but by at most this factor.
    outlying_rates: float = 1.05
    far_tail: float = 3e-4
    widest: float = 8.0
    # Simulated rows stand in for the few good ones that are cut, so one for every sixteen keeps
    # their error below the table's sampling error. The range bounds the cost.
    rows_per_simulated: int = 16
    simulated_rows: tuple[int, int] = (2**14, 2**16)
    # Refilling settles in this many steps times the part that it puts back, up to a most, and then
    # averages twice as many. Tails hold far more of the information than of the rows.
    refill_steps: float = 90.0
    most_refill_steps: int = 10
    # A white direction with less variance is flat.
    live_variance: float = 0.2

    # Each step clamps the scores at one of these. A tight clamp makes the most of a faint signal,
    # and a loose one sharpens a factor that has been found.
    clamps: tuple[float, ...] = (0.5, 0.5, 0.7, 1.0, 1.4, 2.0)
    # A step clips this part of a Gaussian's rows.
    step_clipped: float = 0.2
    # It aims for noise of this norm, within these shares.
    step_noise: float = 0.02
    step_shares: tuple[float, float] = (0.006, 0.02)
    # Denoising leaves this part of a step as it is, since a faint signal grows only there.
    undenoised: float = 0.2
    # A step keeps this part of the last factor, which favours an excess over the shortfall that
    # it leaves in other directions.
    momentum: float = 0.4

    # A histogram's bins are evenly spaced in Gaussian quantiles, out to this many deviations.
    bins: int = 48
    reach: float = 3.45
    # Histograms aim for noise of this part of the outliers in a bin, within these shares. The last
    # is for pure DP, where a sum over many bins is far noisier.
    bin_precision: float = 1 / 300
    least_bin_share: float = 0.005
    most_bin_shares: tuple[float, float] = (0.04, 0.12)
    # A cut needs an excess of this many deviations, plus this part of the good rows in it.
    evidence: float = 4.2
    misfit: float = 0.1
    # Removing a good row costs this much of an outlier's worth, since good rows are refilled.
    good_row_cost: float = 0.1
    # The edge of a cluster is blurred, so a cut is judged by what it would take if it lay up to
    # this many bins farther out.
    margin: int = 2
    # Cuts stop at this many times the rate in outliers, or in good rows, or at this part of those.
    most_outliers: float = 1.3
    most_good: tuple[float, float] = (4.0, 0.3)
    # The norm is cut beside the best score if that gains this part as much.
    seconding: float = 0.5
    # The budget seldom allows cuts on more scores than this.
    factors: int = 10
    # A side that is not cut is closed this far out.
    open_side: float = 1e3
    # It is reported if this part of the rows is left in excess, beyond this part of a Gaussian's.
    plain_excess: float = 0.01
    plain_misfit: float = 0.2

    # A search finds an excess in the features' second moment from this many times a step's noise.
    found_from: float = 2.5
    # An adversary who also picks the good rows to delete does up to this many times the harm.
    replacing: float = 1.6

    def good_cut(self, rate: float) -> float:
        """The most good rows that cuts may take, as a part of all."""
        return min(self.most_good[0] * rate, self.most_good[1])

    def most_refilled(self, rate: float) -> float:
        """Rows that are far from Gaussian must not be padded out with many invented ones."""
        return 1.3 * self.good_cut(rate) + 10 * self.far_tail


@dataclass(frozen=True)
class GapTuning:
    """For `missing="pairwise"`."""

    # As for any first look, but finer: it counts the gaps too, and a thin column has few cells.
    first_look_rows: tuple[float, float] = (35.0, 1000.0)
    first_look_shares: tuple[float, float, float] = (0.004, 0.1, 0.3)
    # A column has gaps if their count is this many deviations above zero.
    evidence: float = 2.5
    # Its pairs are counted if its gaps are this many deviations of that release.
    worth_counting: float = 1.0
    # A deviation of that release moves a correlation about this much, in rows. The moments that it
    # is weighed against are clipped near this squared norm for each column.
    count_effect: float = 0.25
    usual_radius: float = 2.5
    most_counting: float = 0.25
    # Two columns' gaps overlap this part of the way from independence to the most they could, give
    # or take the second figure.
    usual_overlap: float = 0.4
    overlap_doubt: float = 0.4
    # Leaving out a part p of a column's rows moves its mean by about p times the first figure, in
    # deviations, and the logarithm of its variance by p times the second.
    shift_doubt: float = 0.3
    stretch_doubt: float = 0.5
    # Those are measured with this share, once it brings their noise under the second figure at a
    # radius of the third times sqrt(d + 2).
    shifts_share: float = 0.08
    shifts_noise: float = 0.01
    shifts_radius: float = 2.2
    # The radius holds a gappy column's cells to this squared distance, in deviations.
    reach: float = 4.0
    # Noise may leave a second moment below the square of a first. This part of it is then kept.
    least_variance: float = 0.05
    # The deviation of correlations in real tables, towards which thin pairs are shrunk.
    usual_correlation: float = 0.4
    # Eigenvalues are lifted to this part of the spectral norm of the error from gaps.
    floor: float = 0.1
    # The repair of the correlation ends after so many steps, or once no entry moves this far.
    most_steps: int = 30
    settled: float = 1e-4


@dataclass(frozen=True)
class ForecastTuning:
    """What `plan` expects of the steps that depend on the rows. `bench/forecast.py` checks them."""

    # Columns are located from this many rows to a deviation of their histograms. Laplace noise,
    # under pure DP, needs the second figure.
    located: tuple[float, float] = (15.0, 26.0)
    # Standardising the columns leaves this part of the condition number.
    first_condition: float = 0.5
    # A round divides the condition number by this over its noise.
    contraction: float = 2.0
    # The error grows as this power of the condition number that is left.
    undone: float = 0.8
    # Nearly every fit is plain OK once the expected clearance is this many times what that needs,
    # or the second figure under pure DP.
    margin: tuple[float, float] = (3.4, 7.0)
    # Two searches for outliers, which is what one cluster takes.
    hunts: float = 0.3


LOCATE, TUNING, WIDE = LocateTuning(), Tuning(), WideTuning()
FILTER, GAPS, FORECAST = FilterTuning(), GapTuning(), ForecastTuning()
