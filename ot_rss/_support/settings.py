"""The numbers that were tuned for runs and coverage: of the guided method, its surrogates, and plain intervals.

``benchmarks/ablation.py`` measures those that switch something on. Nothing else changes them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Stages
    #: Enough for a first fit. A pilot also has two runs per input, for a linear trend and its check.
    least_pilot: int = 16
    #: Every other run of the pilot is widened so, and cut there: a solver's first runs should not be absurd.
    pilot_scale: float = 2.0
    pilot_reach: float = 4.5
    #: A stage adds this share of the runs. Smaller stages cost more fits, and show less of their own error.
    growth: float = 0.25
    least_stage: int = 8
    #: A width falls at least as this power of the runs, which sizes the last stage. At 0 no stage is shortened.
    shrinking_rate: float = 2.0
    #: No study converges with fewer runs, or with fewer guided stages: one could be lucky.
    fewest_runs: int = 32
    fewest_stages: int = 2
    #: From so many runs on, guidance must expect to gain so much in variance over plain refinement.
    least_gains: tuple[tuple[int, float], ...] = ((48, 0.9), (256, 2.0))
    #: Each fit starts from the last. Other forms compete at every so many stages, before and after so many runs.
    reconsider_early: int = 2
    reconsider_late: int = 3
    settled_runs: int = 128

    # The estimator. Release 0.2.0 had the same first two, so its estimates stand.
    #: Older stages are far less precise, and one with less than this share of the largest is not worth computing.
    most_stages: int = 5
    least_share: float = 0.03
    #: A stage that has coarse runs counts for longer: later ones learn little more of what the coarse model leaves.
    most_two_phase_stages: int = 10
    #: A threshold that runs equal moves by this share of the gap beside it.
    tie_clearance: float = 0.5
    #: That gap is at most so many standard deviations, unless the outputs come in larger steps.
    widest_gap: float = 0.01
    #: Failed runs that carry more probability leave an output without an estimate.
    negligible_failure: float = 0.005
    #: So many failures are no accident, and a study stops for them.
    many_failures: int = 4

    # The error budget
    #: At most by this factor do a surrogate's surprises raise its standard errors.
    most_surprise: float = 10.0
    #: A stage of more runs shows its own error, so the surprises fade.
    surprise_runs: int = 16
    #: The share of the gap behind an odd run that a cliff is taken to fill, and how many runs may lie beyond it.
    cliff_share: float = 0.75
    cliff_runs: int = 3
    #: Behind a run that jumps, a moment takes the gap to be at least so many times 1 / n for each input.
    jump_gap: float = 0.25
    #: From so many inputs on, a jump that was twice unforeseen is remembered for good.
    many_inputs: int = 4
    #: An upset is an unforeseen error so large and so near a threshold, in shares of the way from the mean to there.
    upset_size: float = 0.25
    upset_reach: float = 1 / 3
    #: The upsets in this latest share of the runs count. Their allowance has this factor per input, up to so many.
    upset_memory: float = 2 / 3
    upset_factor: float = 4.0
    upset_inputs: int = 8
    #: A stray is an error near a threshold of so many standard errors. It is remembered as long as an upset.
    stray_surprise: float = 8.0
    #: A candidate has it so many times as often as those runs, which were sent where errors are likely.
    stray_factor: float = 0.5
    #: In standard deviations: a smaller error crosses a quantile by chance, and a farther run lies near a pole.
    least_oddity: float = 0.5
    pole: float = 20.0
    #: How far from the mean, in standard deviations, the outputs of an unseen region are taken to lie.
    unseen_deviations: float = 6.0
    #: The probability beyond the farthest runs is that of the worst directions, but for this share of them.
    worst_directions: float = 0.03
    #: Directions involve 1 to this many inputs.
    sparse_inputs: int = 4
    #: An estimate of a probability comes with a warning if its interval reaches so many times as high.
    unsupported_ratio: float = 10.0
    #: It also comes with one if its interval is this wide.
    unsupported_width: float = 0.5
    #: Importance factors and shares come with one if the half-width is this share of the probability.
    unsupported_share: float = 0.5
    #: Correlations come with one if two standard errors of their corrections pass this.
    unsupported_correlation: float = 0.15
    #: An output has a heavy tail if its extremes, of this probability, carry this share of a statistic.
    heavy_tail: tuple[float, float] = (1e-4, 0.05)

    # Acquisition
    #: This share of a stage goes where the inputs fall, whatever the surrogate says. It bounds every weight.
    defensive_share: float = 0.12
    #: Up to this share goes beyond the farthest runs: the more, the nearer the surrogate thinks the goal is.
    exploring_share: float = 0.6
    #: Exploring ends once the unseen probability is this share of what the goal can afford.
    explored: float = 0.25
    #: The normal score that the runs reach at least, and by how much a candidate may pass the one that is needed.
    least_reach: float = 3.0
    overshoot: float = 2.0
    #: Of the plain block. Fewer leave holes, and more only cost time.
    candidates: int = 1024
    #: A long stage has at least so many per run, and usually so many: else a few heavy ones carry its error.
    candidates_per_run: tuple[int, int] = (4, 16)

    # Runs under way
    #: A stage may be planned early once this share of the first stage has given outputs. Until then, the pilot grows.
    least_ended: float = 0.5
    #: The power of the clearance, which keeps new runs away from those under way.
    clearance: float = 1.0

    # The pool
    #: Limits on its points, and on its points times the runs or times the outputs. They bound the time of a stage.
    most_pool: int = 81_920
    most_kernels: float = 4.2e7
    most_pool_values: float = 2.6e6
    #: Limits on the numbers that a stage stores for its pool and for its candidates. They bound the file.
    stored_pool: int = 90_000
    stored_candidates: int = 36_000
    #: It grows until its error is this share of the margin, and its error falls as this power of its size.
    pool_share: float = 1 / 3
    pool_rate: float = 0.7
    #: The wide block's trust: with moments only, with moments and tails, and with tails only. It has few points.
    wide_trust_for_moments: float = 1e-4
    wide_trust_for_both: float = 0.01
    wide_trust_for_tails: float = 0.1
    small_effort: float = 0.25
    #: Trust gives way to effort if it leaves more than this share of a tail to a block with too few points there.
    untended_share: float = 0.05
    #: It also gives way under another law, if that has this probability where its density is so many times higher.
    heavier_mass: float = 1e-4
    heavier_ratio: float = 8.0
    #: Rarer values of a category get a block, since a plain set could miss them. So many of them do.
    rare_category: float = 1 / 32
    most_rare_categories: int = 16
    #: The wide block's scale puts the rarest region at this score, and stays within these.
    wide_score: float = 1.6
    wide_scales: tuple[float, float] = (2.0, 3.0)

    # Subset simulation
    chains: int = 200
    chain_steps: int = 5
    #: The acceptance rate that the step is tuned to (Papaioannou and others, 2015), and the first step.
    acceptance: float = 0.4
    first_step: float = 0.6
    #: Points widened so start a second search, since chains climb only the nearest slope.
    stray_scale: float = 2.8
    #: Beyond so many inputs, clusters are too noisy, and design points join them, at this cost in predictions.
    few_inputs: int = 4
    design_point_budget: int = 4096
    #: Of the thresholds on one side of an output, so many get a search. The others lie between those.
    most_tails: int = 8
    #: The normals that cover a region, and the narrowest of them.
    clusters: int = 12
    narrowest: float = 0.02

    # Probes
    #: A run is made again nearby if its error passes so many of its standard errors, and of the output's.
    twin_surprise: float = 3.3
    twin_oddity: float = 0.3
    #: A study makes one twin that finds nothing for every so many runs, and one more.
    runs_per_twin: int = 32
    #: In normal scores: near enough for the same output, and far enough for other digits in a deck.
    twin_offset: float = 1e-3
    #: A twin that differs by more standard deviations of the output shows noise.
    least_noise: float = 0.02
    #: The first glitch needs two twins, and is so many times their difference. With noise, they differ too.
    twin_agreement: float = 25.0
    #: A glitch is so many times the errors of so many runs around it.
    glitch_ratio: float = 10.0
    glitch_neighbours: int = 8
    #: An input with at most so many values may be a category.
    most_categories: int = 64
    #: A value is sought if its probability passes this share of what the goal can afford, and waited for at this.
    sought_category: float = 0.02
    awaited_category: float = 0.25

    # A coarse model
    #: Its first runs only teach. They may cost as much as so many main runs, and number at most so many.
    opening_cost: float = 3.0
    longest_opening: int = 256
    #: It is tried only if one of its outputs has this correlation with the main one.
    least_correlation: float = 0.6
    #: It is used if it cuts the variance by this factor, beyond paying for its least ratio of coarse to main runs.
    least_coarse_gain: float = 1.5
    least_coarse_ratio: int = 2
    #: A stage's coarse runs may cost this share of its main ones, or add this share to the coarse runs so far.
    coarse_spending: float = 0.5
    least_coarse_spending: float = 0.25
    coarse_growth: float = 0.35
    longest_coarse_stage: int = 4096
    #: They aim to take up this share of the wanted half-width.
    coarse_share: float = 0.6
    #: So many times as many coarse runs explore as main ones.
    coarse_exploring: float = 3.0
    #: In what the line in the coarse output leaves, an input's own length needs so many runs, and must add so much
    #: to the log-likelihood.
    runs_per_length: float = 3.0
    price_of_length: float = 1.5
    #: This share of the main runs is drawn evenly from the coarse ones, so none weighs far more than its coarse run.
    even_share: float = 0.1
    #: The spreads that place the main runs are multiplied by this, since they are learnt from few runs.
    coarse_caution: float = 1.5

    # The failing region
    #: In normal scores, the expected sizes of a border's offset, its bends, its ripples and its noise.
    border_offset: float = 3.0
    border_bend: float = 0.2
    border_ripple: float = 0.1
    border_noise: float = 0.003
    #: A few failed runs do not show whether the region has a corner. Its spread grows by this over their number.
    border_caution: float = 2.0
    #: If fewer candidates are expected on the wrong side of a border, the pool tells how much lies there.
    least_border_candidates: float = 3.0
    #: By this share, the prior variance of each input's slope follows what the runs say of it.
    border_sparsity: float = 0.6
    #: So many inputs get a slope, and so many a bend. A fit costs the cube of all its terms.
    border_inputs: int = 48
    bending_inputs: int = 8
    #: A failure is alone if none of so many nearest runs failed. A stage probes so many of those.
    failure_neighbours: int = 8
    probed_failures: int = 2
    #: This share of a border's runs goes where a failure is about as likely as not.
    bisecting_share: float = 0.5

    # Surrogates
    #: Outputs that each get their own fit, and components that the others share. Parts of another output get more.
    own_fits: int = 4
    own_fits_of_parts: int = 8
    components: int = 8
    components_of_parts: int = 32
    #: Of many parts, those that a derived output follows get their own fits, if a few hold this share of its response.
    active_share: float = 0.7
    #: The runs on which forms are compared, a kernel is tuned, and a process is conditioned: each costs their cube.
    runs_to_compare: int = 96
    runs_to_tune: int = 200
    most_runs: int = 1024
    most_earlier_runs: int = 768
    #: Steps of the optimiser: for a first look, for a fit, and for a new ridge.
    comparing_steps: int = 15
    fitting_steps: int = 25
    ridge_steps: int = 40
    #: Whether inputs and outputs may take other scales, and the tail, in standard deviations, that calls for one.
    rescaling: bool = True
    long_tail: float = 10.0
    #: A ridge needs so many runs per input, up to so many inputs, and must add this to the log-likelihood per input.
    runs_per_ridge_input: float = 8.0
    most_ridge_inputs: int = 30
    ridge_price: float = 2.0
    #: The first variances of the stationary, linear, square, product and noise terms, and the first length.
    first_variances: tuple[float, ...] = (0.3, 0.3, 0.03, 0.03, 1e-4)
    first_length: float = 1.5
    #: The variances of the priors: on how log-lengths differ, on short ones, and on ridges.
    priors: tuple[float, float, float] = (4.0, 0.5, 2.0)
    #: Whether spreads follow the errors of the nearest runs. None falls below this share of the typical one.
    local_calibration: bool = True
    least_calibration: float = 0.03
    #: Pairs of draws, so many standard errors out, that give the spread of a function of several outputs.
    draw_pairs: int = 4
    draw_reach: float = 2.0

    # Sobol' indices
    #: The runs that teach, and the factor on the variance that the others show: a few miss the largest errors.
    teaching_share: float = 0.7
    indices_caution: float = 1.5

    # The intervals of a plain design
    #: So many of the most extreme runs stand for a tail.
    tail_runs: int = 5
    #: Under uneven weights, the runs near a threshold are taken until they are worth so many equal ones.
    worth_near_threshold: float = 4.5
    #: So many runs dominate if their share of the squared influence passes this factor over the root of all the runs.
    dominating_runs: int = 3
    dominating_factor: float = 7.0
    #: The least that this limit can be, the most, and the most for a superquantile.
    dominating_shares: tuple[float, float, float] = (0.1, 0.6, 0.9)

    # The skewness and the kurtosis of a plain design
    #: A tail is fitted to this share of the runs, and again to so many times the root of their number.
    tail_share: float = 0.5
    far_tail_runs: float = 3.0
    #: The standard errors by which its growth is raised.
    tail_caution: float = 1.25
    #: A warning comes if the fitted tails hold this share of the kurtosis.
    unseen_kurtosis: float = 0.5


SETTINGS = Settings()
