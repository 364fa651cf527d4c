"""The chosen numbers by which the data is read, before anything is fitted."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Reading:
    # Cells beyond this many robust deviations are a peak over a quiet baseline, and no sentinels,
    lowest_peak: float = 30.0
    # if at least this many recur in their column, and this share of it,
    fewest_peaks: int = 3
    least_peak_share: float = 0.02
    # at heights that vary by this share of their mean. A code such as −9999 does not vary.
    least_variation: float = 0.05
    # Times the cutoff for a sentinel. No cell beyond it is data.
    absurd: float = 1e3

    # What is left when two numbers cancel has at most this many significant bits.
    rounding_bits: int = 8
    # It is also below this. Whole numbers, halves and quarters have few bits by right.
    largest_rounding: float = 2.0**-10

    # A spike lies beyond the second of these, in robust deviations. Long tails have as many cells
    # between the two as beyond them, even Cauchy's, while spikes have twice as many beyond.
    spike_band: tuple[float, float] = (4.0, 7.0)
    # Spikes are worth a doubt from this many rows on, and from this share.
    fewest_spiked: int = 4
    least_spiked_share: float = 0.15

    # Copies lie within this share of the distance between two typical rows,
    copy_distance: float = 1 / 3
    # and any other row is this many times as far as the farthest of them.
    copy_gap: float = 2.0
    # Beyond this many rows, distances are measured from a sample of them.
    most_pivots: int = 256
    # A crowd is this many times as large as the mean group of copies.
    crowd: float = 3.5
    # Up to this many values of y, or groups of copies, are classes or levels.
    most_levels: int = 10
    # Each then has at least this many rows on average.
    rows_per_level: int = 3

    # A column's variance is that of the rows within this many scales of a start. It is generous,
    # since a fit's own residuals are too small.
    kept_scales: float = 5.0
    # With this power, a row whose other cells are half as extreme again as usual hardly counts.
    fading: int = 8
    # A column's scale goes over from its MAD to its standard deviation this steeply.
    ramp: float = 4.0


READING = Reading()
