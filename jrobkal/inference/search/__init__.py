"""Finding outliers with the whole series in hand, by a few Kalman smoothing passes.

A **site** is one coordinate of one reading, or one direction in which the state may jump at one
step. A site that is **on** adds a shock ``N(0, X)`` there. Given which are on, the model is
Gaussian, and one pass (``passes.py``) gives the score ``u`` and the information ``D`` of a shock at
every site (de Jong and Penzer 1998, Diagnosing shocks in time series). Turning on a set ``S`` then
changes the log-likelihood by exactly

    ½ u' (X⁻¹ + D)⁻¹ u − ½ log det(I + X D),        all restricted to S.

The prior (``prior.py``) makes sites rare, heavy-tailed, and more likely next to each other.

1. **Search.** In each block of four steps, turn off up to two sites and turn on the best none, one
   or two (``moves.py``). That also moves a jump, or trades it for a bad reading. Only blocks that
   gain most in their neighborhood act, since one outlier makes its neighbors look odd too. Jumps
   that cancel become a burst of bad readings (``bursts.py``). Repeat until nothing changes.
2. **Average.** Go on, but pick each block's move by its probability, as a Gibbs sampler does, with
   a fixed low-discrepancy sequence in place of random numbers. The result is the mixture of these
   passes, so its bands include the doubt about each site (``sweeps.py``).
"""
